// The matrix must not take a run that went wrong for one that passed.
import { expect, test } from 'vitest';
import { readOutcome } from '../../scripts/matrix/execute.js';

test('the last closing line gives the counts, also with the line ends of Windows', () => {
  const output =
    '1 passed, 1 failed, 1 skipped\r\nSkipped 2: needs root\r\n5 passed, 0 failed, 2 skipped\r\n';
  expect(readOutcome(output, true)).toMatchObject({
    passed: 5,
    failed: 0,
    skipped: 2,
    skips: ['Skipped 2: needs root'],
  });
});

test.for([
  ['counts failures', '5 passed, 3 failed, 0 skipped', false, 3],
  ['exits with an error', '5 passed, 0 failed, 0 skipped', false, 1],
  ['has no closing line', 'Segmentation fault', true, 1],
  ['finds no test', '0 passed, 0 failed, 0 skipped', true, 1],
])('a run that %s has failed', ([, output, hasExitedWell, failed]) => {
  expect(readOutcome(output, hasExitedWell).failed).toBe(failed);
});
