import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import { slowed } from './test/support/slowdown.js';

export default defineConfig({
  // Tests import the source. The programs that they start import the build, as users do.
  resolve: {
    alias: {
      'sockwright/options': fileURLToPath(new URL('src/entries/options.ts', import.meta.url)),
      sockwright: fileURLToPath(new URL('src/index.ts', import.meta.url)),
    },
  },
  test: {
    include: ['test/**/*.test.ts'],
    testTimeout: slowed(60_000),
    hookTimeout: slowed(180_000),
    // A deprecation fails the test that meets it, whether in a worker of vitest's or in a program that a test starts.
    execArgv: ['--throw-deprecation'],
    env: { NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} --throw-deprecation`.trim() },
    // Most tests wait on the kernel or on other processes.
    maxWorkers: 2,
    reporters: ['default', './test/support/skip-reporter.ts'],
  },
});
