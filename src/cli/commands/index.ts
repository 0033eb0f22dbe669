import type { Command } from '../command.js';
import { check } from './check.js';
import { doctor } from './doctor.js';
import { matrix } from './matrix.js';

/** In the order that the help lists them. */
export const COMMANDS: Readonly<Record<string, Command>> = { doctor, matrix, check };
