/** The peers whose PROXY protocol headers are believed. */
import { BlockList, isIP } from 'node:net';
import { invalidType, invalidValue, show } from '../../platforms/base/arguments.js';
import { unmapIp } from '../../platforms/codecs/ip.js';

const MAPPED_PREFIX_LENGTH = 96;

export class TrustedPeers {
  readonly hasUnix: boolean;
  /** Each family has a list of its own, because in one list `::/0` would take in every IPv4 address too. */
  readonly #subnets = { ipv4: new BlockList(), ipv6: new BlockList() };
  /** Most connections come from the same few proxies. */
  #lastTrusted: string | undefined;

  /** `name` is what the user calls the list. */
  constructor(list: unknown, name: string) {
    if (!Array.isArray(list))
      throw invalidType(name, "an array of the proxies' subnets, such as ['10.0.0.0/8']", list);
    if (list.length === 0) throw invalidValue(`${name} must name at least one proxy`);
    this.hasUnix = list.includes('unix');
    for (const each of list as unknown[]) if (each !== 'unix') this.#add(each, name);
  }

  hasIp(ip: string): boolean {
    if (ip === this.#lastTrusted) return true;
    const address = unmapIp(ip.replace(/%.*/, ''));
    const family = address.includes(':') ? 'ipv6' : 'ipv4';
    const isTrusted = this.#subnets[family].check(address, family);
    if (isTrusted) this.#lastTrusted = ip;
    return isTrusted;
  }

  #add(text: unknown, name: string): void {
    if (typeof text !== 'string') throw invalidType(`Each entry of ${name}`, 'a string', text);
    const [, ip = '', digits] = /^([^/%]{2,45})(?:\/(0|[1-9]\d{0,2}))?$/.exec(text) ?? [];
    const [family, bits] = isIP(ip) === 4 ? (['ipv4', 32] as const) : (['ipv6', 128] as const);
    const prefixLength = Number(digits ?? bits);
    if (!isIP(ip) || prefixLength > bits)
      throw invalidValue(
        `${name} takes IP addresses, subnets such as '10.0.0.0/8', and 'unix'; received ${show(text)}`,
      );
    if (unmapIp(ip) !== ip && prefixLength >= MAPPED_PREFIX_LENGTH)
      this.#subnets.ipv4.addSubnet(unmapIp(ip), prefixLength - MAPPED_PREFIX_LENGTH);
    else this.#subnets[family].addSubnet(ip, prefixLength, family);
  }
}
