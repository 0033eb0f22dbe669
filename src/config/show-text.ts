import { show } from '../../platforms/base/arguments.js';

/** Spells out each character that a terminal would act on or hide, in a form that JSON also reads. */
export const escapeControls = (text: string): string =>
  text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (character) =>
    character.replace(/[^]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`),
  );

/** A path or a name as it was typed, where that is safe in a terminal, so that editors can follow `file:line:column`. */
export function showText(text: string): string {
  return /^[^\p{C}]{1,1000}$/u.test(text) ? text : escapeControls(show(text));
}
