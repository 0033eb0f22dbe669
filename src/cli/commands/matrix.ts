import { PLATFORM_NAMES } from '../../../platforms/index.js';
import { optionMatrix } from '../../support/matrix.js';
import { type Command, EXIT } from '../command.js';
import { paint, print, printJson, table } from '../output.js';

export const matrix: Command = {
  summary: 'Show which system has which option',
  flags: { json: { description: 'Print { [option]: { linux, darwin, freebsd, win32 } } with booleans' } },
  notes: ["The table holds for each system's recent releases. 'sockwright doctor' asks the running one."],
  run(invocation) {
    const options = optionMatrix();
    if (invocation.has('json')) {
      printJson(options);
      return EXIT.fine;
    }
    const rows = Object.entries(options).map(([name, systems]) => [
      name,
      ...PLATFORM_NAMES.map((system) => (systems[system] ? paint('green', 'yes') : paint('dim', 'no'))),
    ]);
    print(table([['option', ...PLATFORM_NAMES].map((title) => paint('bold', title)), ...rows]));
    return EXIT.fine;
  },
};
