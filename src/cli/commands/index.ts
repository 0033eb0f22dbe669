import type { Command } from '../command.js';
import { check } from './check.js';
import { doctor } from './doctor.js';
import { matrix } from './matrix.js';
import { run } from './run.js';

/** In the order that the help lists them. */
export const COMMANDS: Readonly<Record<string, Command>> = { run, doctor, matrix, check };
