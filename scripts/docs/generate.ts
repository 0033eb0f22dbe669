/** Writes the generated parts of docs/, one `*.page.ts` each. `--check` compares instead. */
import { readdirSync } from 'node:fs';

for (const file of readdirSync(new URL('.', import.meta.url)).filter((name) => name.endsWith('.page.ts'))) {
  await import(`./${file}`);
}
