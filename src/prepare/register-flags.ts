/** Node looks `sockwright/register` up from a child's own folder, so the flags that children inherit must name its file. */
import { fileURLToPath, pathToFileURL } from 'node:url';

export const REGISTER_FILE = fileURLToPath(new URL('register.cjs', import.meta.url));

const NAMES = ['sockwright/register', REGISTER_FILE, pathToFileURL(REGISTER_FILE).href];

/** Node's flags, in which each that loads `sockwright/register` loads `file`. */
export function pointFlagsAt(file: string, flags: readonly string[]): string[] {
  return flags.map((flag, index) => {
    const [, prefix = '', name = ''] = /^(--import=|--require=)?(.*)$/s.exec(flag) ?? [];
    const loader = prefix.slice(0, -1) || flags[index - 1];
    if (!NAMES.includes(name)) return flag;
    if (loader === '--import') return prefix + pathToFileURL(file).href;
    return loader === '--require' || loader === '-r' ? prefix + file : flag;
  });
}

/** The same for the text of `NODE_OPTIONS`, in which quotes keep spaces and a backslash escapes within them. */
export function pointNodeOptionsAt(file: string, text: string): string {
  const WORD = /(?:[^ "]|"(?:\\.|[^"\\])*")+/g;
  const unquoted = (word: string): string =>
    word.replace(/"((?:\\.|[^"\\])*)"/g, (_, inner: string) => inner.replace(/\\(.)/g, '$1'));
  const pointed = pointFlagsAt(file, (text.match(WORD) ?? []).map(unquoted));
  return text.replace(WORD, (word) => {
    const flag = pointed.shift() as string;
    if (flag === unquoted(word)) return word;
    return /[ "]/.test(flag) ? `"${flag.replace(/["\\]/g, '\\$&')}"` : flag;
  });
}
