import { generate } from 'selfsigned';

let made;

/** A `{ key, cert }` for localhost and 127.0.0.1. A client trusts it with `ca: cert`. */
export function certificate() {
  const altNames = [
    { type: 2, value: 'localhost' },
    { type: 7, ip: '127.0.0.1' },
    { type: 7, ip: '::1' },
  ];
  made ??= generate([{ name: 'commonName', value: 'localhost' }], {
    keyType: 'ec',
    algorithm: 'sha256',
    extensions: [{ name: 'subjectAltName', altNames }],
  }).then(({ private: key, cert }) => ({ key, cert }));
  return made;
}
