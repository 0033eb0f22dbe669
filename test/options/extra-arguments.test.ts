// An argument that a call has no use for is refused, since whoever gave it expects it to have an effect.
import * as sw from 'sockwright';
import { expect, test } from 'vitest';
import { closing, failureOf, owned } from '../support/sockets.js';

const STRAY = { platform: 'win32' };

test.for(
  Object.entries({
    supports: () => sw.supports('reusePort', STRAY),
    getOptions: (socket) => sw.getOptions(socket, ['noDelay']),
    setOption: (socket) => sw.setOption(socket, 'keepAlive', true, 60_000),
    listen: (socket) => socket.listen(8080, '127.0.0.1'),
    toStream: (socket) => socket.toStream({ allowHalfOpen: true }),
  }),
)('%s refuses it, and leaves the socket as it was', async ([name, call]) => {
  const socket = owned('ipv4', 'stream');
  expect(await failureOf(() => call(socket))).toMatchObject({
    code: 'ERR_INVALID_ARG_VALUE',
    message: expect.stringMatching(new RegExp(`${name}\\(\\).*also given`)),
  });
  expect(sw.getOption(socket, 'keepAlive')).toBe(false);
});

test('a call of one argument can still be given to map or filter', () => {
  expect(['noDelay', 'ttl'].filter(sw.supports)).toEqual(['noDelay', 'ttl']);
  const sockets = [owned('ipv4', 'datagram').release()].map(sw.OwnedSocket.adopt).map(closing);
  expect(sockets.map(sw.getOptions)).toMatchObject([{ socketType: 'datagram' }]);
});
