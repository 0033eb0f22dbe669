// Asks TypeScript what a user's editor would say about the built package.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { PROJECT } from './programs.js';

export function languageService(files) {
  const ts = createRequire(import.meta.url)('typescript');
  const options = {
    strict: true,
    target: ts.ScriptTarget.ES2022,
    module: ts.ModuleKind.NodeNext,
    types: ['node'],
    skipLibCheck: true,
  };
  return ts.createLanguageService({
    ...ts.sys,
    useCaseSensitiveFileNames: () => true,
    getCurrentDirectory: () => PROJECT,
    getCompilationSettings: () => options,
    getDefaultLibFileName: ts.getDefaultLibFilePath,
    getScriptFileNames: () => files,
    getScriptVersion: () => '1',
    getScriptSnapshot: (file) => ts.ScriptSnapshot.fromString(readFileSync(file, 'utf8')),
  });
}

export function typeErrors(files, service = languageService(files)) {
  return files
    .flatMap((file) => [...service.getSyntacticDiagnostics(file), ...service.getSemanticDiagnostics(file)])
    .map(
      ({ file, start, messageText }) =>
        `${file.fileName}:${file.getLineAndCharacterOfPosition(start).line + 1}: ${messageText.messageText ?? messageText}`,
    );
}
