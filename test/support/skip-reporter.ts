// Lists why tests were skipped. With SOCKWRIGHT_NO_SKIPS set, a skip fails the run unless the test is for another system.
import { FOR_ANOTHER_SYSTEM } from './needs.js';

export default class SkipReporter {
  onTestRunEnd(modules) {
    const tests = modules.flatMap((module) => [...module.children.allTests()]);
    const inState = (state) => tests.filter((test) => test.result().state === state);
    const reasons = inState('skipped').map((test) => test.result().note ?? 'no reason given');
    for (const reason of new Set(reasons)) {
      console.log(`Skipped ${reasons.filter((each) => each === reason).length}: ${reason}`);
    }
    if (process.env.SOCKWRIGHT_NO_SKIPS && reasons.some((reason) => !reason.startsWith(FOR_ANOTHER_SYSTEM))) {
      console.error('A test that can run on this system was skipped.');
      process.exitCode = 1;
    }
    const failed = inState('failed').length + modules.filter((module) => module.errors().length > 0).length;
    console.log(`${inState('passed').length} passed, ${failed} failed, ${reasons.length} skipped`);
  }
}
