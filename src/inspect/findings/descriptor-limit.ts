import { descriptorLimitIn, folderOf, numbersIn } from '../../../native/linux/proc.js';
import type { Rule } from './finding.js';

const NEAR = 0.8;

export const descriptorLimit: Rule = ({ pid }) => {
  const folder = folderOf(pid);
  const limit = descriptorLimitIn(folder);
  const open = numbersIn(`${folder}/fd`);
  // The limit is on a descriptor's number, so one that was opened under a higher limit takes no room.
  const taken = open.filter((fd) => fd < limit).length;
  // A sandbox sets a limit of a few or none, so that its process can open nothing more.
  if (limit <= 3 || taken < limit * NEAR) return [];
  const message =
    `The process has ${open.length} descriptors open and a limit of ${limit}, at which it can neither accept nor connect; ` +
    'close those that it has leaked, or raise the limit (LimitNOFILE in systemd, or ulimit -n).';
  return [{ code: 'descriptor-limit', message, fds: [] }];
};
