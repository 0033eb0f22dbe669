import { OPTION_NAMES } from '../../platforms/catalogue/index.js';
import { allPlatforms } from '../../platforms/index.js';

/** The C options that the catalogue's bindings look for, found or not, so that a new entry needs listing nowhere else. */
export function namesInCatalogue(): string[] {
  const names = new Set<string>();
  for (const platform of allPlatforms()) {
    const options = new Proxy(platform.headers.options, {
      get: (known, name: string): number | undefined => (names.add(name), known[name]),
    });
    Object.assign(platform.headers, { options });
    for (const name of OPTION_NAMES) platform.binding(name);
  }
  return [...names];
}
