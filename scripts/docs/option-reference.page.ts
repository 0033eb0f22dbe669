/** docs/options/reference.md: a row for each catalogue entry, with the doc comment that editors show. */
import { readdirSync, readFileSync } from 'node:fs';
import ts from 'typescript';
import type { Entry } from '../../platforms/catalogue/entry.js';
import { catalogue, OPTION_NAMES, type OptionName } from '../../platforms/catalogue/index.js';
import { allPlatforms } from '../../platforms/index.js';
import { writeGenerated } from '../write-generated.js';

const FOLDER = new URL('../../platforms/catalogue/', import.meta.url);
const platforms = allPlatforms();

const SECTIONS: readonly (readonly [title: string, fits: (kinds: Entry['kinds']) => boolean])[] = [
  ['Any socket', (kinds) => kinds.includes('unix') && kinds.includes('tcp')],
  ['TCP and UDP', (kinds) => kinds.includes('tcp') && kinds.includes('udp')],
  ['TCP', (kinds) => kinds.includes('tcp')],
  ['UDP', (kinds) => kinds.includes('udp')],
  ['Unix', (kinds) => kinds.includes('unix')],
  ['Raw IP', () => true],
];

function readDocComments(): Map<string, string> {
  const comments = new Map<string, string>();
  const visit = (node: ts.Node): void => {
    if (ts.isPropertyAssignment(node) && ts.isCallExpression(node.initializer)) {
      const text = ts.getTextOfJSDocComment(ts.getJSDocCommentsAndTags(node)[0]?.comment);
      if (text) comments.set(node.name.getText(), text.replace(/\s+/g, ' '));
    }
    ts.forEachChild(node, visit);
  };
  for (const file of readdirSync(FOLDER)) {
    visit(
      ts.createSourceFile(file, readFileSync(new URL(file, FOLDER), 'utf8'), ts.ScriptTarget.Latest, true),
    );
  }
  return comments;
}

const comments = readDocComments();

function describe(name: OptionName): string {
  const { access, value } = catalogue[name];
  const comment = comments.get(name);
  if (!comment) throw new Error(`The catalogue entry ${name} has no doc comment`);
  const systems = platforms.filter((platform) => platform.binding(name));
  const facts = [
    value ? `${value.description}${access === 'write' ? ', write-only' : ''}` : 'read-only',
    systems.length === platforms.length ? 'every system' : systems.map(({ title }) => title).join(', '),
  ];
  return `- **\`${name}\`** (${facts.join('; ')}). ${comment}`;
}

const sectionOf = (name: OptionName): string | undefined =>
  SECTIONS.find(([, fits]) => fits(catalogue[name].kinds))?.[0];

await writeGenerated(
  'docs/options/reference.md',
  [
    '<!-- Generated from platforms/catalogue by `npm run generate:docs`. Do not edit. -->',
    '# Option reference',
    'Every named option, by the sockets that it fits, with its values and the systems that have it. ' +
      '[Options](reading-and-setting.md) says how to read and set them.',
    ...SECTIONS.flatMap(([title]) => [
      `## ${title}`,
      OPTION_NAMES.filter((name) => sectionOf(name) === title)
        .sort()
        .map(describe)
        .join('\n'),
    ]),
  ].join('\n\n'),
);
