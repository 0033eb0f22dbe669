// A multicast DNS responder for one name. On each interface it gives that interface's own IPv4 address.
//   node examples/mdns-responder.mjs printer.local eth0 wlan0
// It leaves out the probing for a unique name that RFC 6762 asks of a full responder.
import { networkInterfaces } from 'node:os';
import { joinGroup, receiveBatches, sendBatch, udp } from 'sockwright';

const [GROUP, PORT] = ['224.0.0.251', 5353];
const [HEADER_BYTES, TYPE_A, TYPE_ANY, CLASS_IN, REPLACES_CACHED] = [12, 1, 255, 1, 0x8000];
const [hostName, ...interfaces] = process.argv.slice(2);
if (interfaces.length === 0) throw new Error('Usage: mdns-responder.mjs NAME.local INTERFACE...');

const words = (...values) => Buffer.from(values.flatMap((value) => [value >> 8, value & 0xff]));
const label = (text) => Buffer.concat([Buffer.of(Buffer.byteLength(text)), Buffer.from(text)]);
const NAME = Buffer.concat([...hostName.split('.'), ''].map(label));

/** Returns the name and the offset behind it. It throws if the name runs past the datagram's end, or in a circle. */
function readName(query, at, labels = []) {
  const length = query.readUInt8(at);
  if (length === 0) return [labels.filter(Boolean).join('.').toLowerCase(), at + 1];
  if (labels.length > 127) throw new Error('a name has no end');
  if (length >= 0xc0) return [readName(query, query.readUInt16BE(at) & 0x3fff, [...labels, ''])[0], at + 2];
  return readName(query, at + 1 + length, [...labels, query.toString('utf8', at + 1, at + 1 + length)]);
}

/** The type of the question for our address, if the datagram is a query that has one. */
function typeAskedFor(query) {
  if (query.readUInt16BE(2) & 0xf800) return undefined;
  for (let left = query.readUInt16BE(4), at = HEADER_BYTES; left > 0; left--) {
    const [name, end] = readName(query, at);
    const type = query.readUInt16BE(end);
    if (name === hostName.toLowerCase() && (type === TYPE_A || type === TYPE_ANY)) return type;
    at = end + 4;
  }
}

function repliesTo({ data, from, destination, replyFrom, interface: name }) {
  // A query to the group cannot have come through a router.
  const type = destination?.address === GROUP && interfaces.includes(name) && typeAskedFor(data);
  // Only Linux says which address to answer a multicast from.
  const own = type && (replyFrom ?? networkInterfaces()[name]?.find(({ family }) => family === 'IPv4'));
  if (!own) return [];
  const record = (flags, seconds) => [NAME, words(TYPE_A, CLASS_IN | flags, 0, seconds, 4)];
  // A plain resolver, which has another port, wants an answer of its own with its id and its question.
  const isPlain = from.port !== PORT;
  const parts = isPlain
    ? [words(data.readUInt16BE(0), 0x8400, 1, 1, 0, 0), NAME, words(type, CLASS_IN), ...record(0, 10)]
    : [words(0, 0x8400, 0, 1, 0, 0), ...record(REPLACES_CACHED, 120)];
  const answer = Buffer.concat([...parts, Buffer.from(own.address.split('.').map(Number))]);
  return [{ data: answer, to: isPlain ? from : `${GROUP}:${PORT}`, from: replyFrom, interface: name }];
}

const builder = udp().reuseAddress().receivePacketInfo().ttl(255).multicastTtl(255);
const socket = await builder.bind(`0.0.0.0:${PORT}`).openOwned();
for (const name of interfaces) joinGroup(socket, GROUP, { interface: name });
console.log(JSON.stringify({ listening: socket.localAddress() }));

const onError = (error) => console.error(error.message);
for await (const batch of receiveBatches(socket)) {
  const replies = batch.flatMap((datagram) => {
    try {
      return repliesTo(datagram);
    } catch {
      return []; // It is not DNS.
    }
  });
  await sendBatch(socket, replies, { onError });
}
