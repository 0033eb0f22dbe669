/** The option-by-system table in docs/systems/platforms.md. */
import { OPTION_NAMES } from '../../platforms/catalogue/index.js';
import { allPlatforms } from '../../platforms/index.js';
import { refusalRows } from '../../src/capabilities/matrix.js';
import { code, markdownTable, writeGeneratedPart } from './parts.js';

const platforms = allPlatforms();

const rows = OPTION_NAMES.toSorted().map((name) => [
  code(name),
  ...platforms.map((platform) => {
    const binding = platform.binding(name);
    if (!binding) return '';
    return binding.family ? `${binding.family.replace('ip', 'IP')} only` : 'yes';
  }),
]);

await writeGeneratedPart(
  'docs/systems/platforms.md',
  markdownTable(['Option', ...platforms.map(({ title }) => title)], rows) +
    '\n\n## What a system refuses\n\nA system that has an option may still refuse some of its values. [A simulation](ci.md) refuses the same, and `check` finds them in a config.\n\n' +
    markdownTable(['What', 'System', 'Rule'], refusalRows()),
);
