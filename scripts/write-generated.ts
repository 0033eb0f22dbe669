import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { format, resolveConfig } from 'prettier';

/** Formats and writes a generated file. With `--check` it writes nothing, and fails the run if the file is stale. */
export async function writeGenerated(pathInProject: string, text: string): Promise<void> {
  const filepath = fileURLToPath(new URL(`../${pathInProject}`, import.meta.url));
  const formatted = await format(text, { ...(await resolveConfig(filepath)), filepath });
  if (!process.argv.includes('--check')) {
    writeFileSync(filepath, formatted);
  } else if (!existsSync(filepath) || readFileSync(filepath, 'utf8') !== formatted) {
    console.error(`${pathInProject} is stale: run the same command without --check`);
    process.exitCode = 1;
  }
}
