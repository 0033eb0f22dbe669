/** Checks the GitHub Actions workflows with actionlint, which is installed into .cache unless ACTIONLINT names one. */
import { spawnSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { condaTool } from './conda-tool.js';

const WORKFLOWS = fileURLToPath(new URL('../.github/workflows', import.meta.url));

const files = readdirSync(WORKFLOWS).map((name) => join(WORKFLOWS, name));
const { status, error } = spawnSync(condaTool('actionlint', '1.7.12'), files, { stdio: 'inherit' });
if (error) throw error;
if (status === 0) console.log(`actionlint found no fault in ${files.length} workflow(s)`);
process.exitCode = status ?? 1;
