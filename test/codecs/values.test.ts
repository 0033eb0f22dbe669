import fc from 'fast-check';
import { expect, test } from 'vitest';
import { catalogue, OPTION_NAMES } from '../../platforms/catalogue/index.js';
import { decodeCString, SECONDS, UNSIGNED } from '../../platforms/codecs/scalars.js';
import { platformFor } from '../../platforms/index.js';

fc.configureGlobal({ seed: 20_261_225, numRuns: 200 });

const linux = platformFor('linux', 'x64');
const writable = OPTION_NAMES.filter((name) => catalogue[name].value);

/** Holds what it is given, as a C int or as bytes, and gives it back. */
function memory() {
  const held = new Map();
  return {
    family: 'ipv4',
    type: 'stream',
    setInt(level, option, int) {
      expect(int | 0).toBe(int + 0);
      held.set(`${level}:${option}`, int);
    },
    setBytes: (level, option, bytes) => held.set(`${level}:${option}`, Buffer.from(bytes)),
    getInt: (level, option) => held.get(`${level}:${option}`),
    getBytes: (level, option) => held.get(`${level}:${option}`),
  };
}

function roundTrip(name, value) {
  const [socket, binding] = [memory(), linux.binding(name)];
  binding.set(socket, catalogue[name].value.check(value, name));
  return binding.get(socket);
}

test('a duration is rounded up to the next second, and never to 0', () => {
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 2 ** 31 - 1 }), (ms) => {
      const held = SECONDS.fromInt(SECONDS.toInt(ms));
      return held >= ms && held < ms + 1000 && held % 1000 === 0;
    }),
  );
});

test('an unsigned value keeps its bits in a C int', () => {
  fc.assert(
    fc.property(
      fc.integer({ min: 0, max: 2 ** 32 - 1 }),
      (value) =>
        UNSIGNED.toInt(value) === Int32Array.of(value)[0] &&
        UNSIGNED.fromInt(UNSIGNED.toInt(value)) === value,
    ),
  );
});

test('every number in range fits its C int and reads back, and the next one out is refused', () => {
  const numeric = writable.filter((name) => catalogue[name].value.range && linux.binding(name));
  expect(numeric.length).toBeGreaterThan(10);
  for (const name of numeric) {
    const [min, max] = catalogue[name].value.range;
    fc.assert(
      fc.property(fc.oneof(fc.constantFrom(min, max), fc.integer({ min, max })), (value) => {
        const isHeld = name.endsWith('Ms') ? [value, Math.ceil(value / 1000) * 1000] : [value];
        expect(isHeld, name).toContain(roundTrip(name, value));
      }),
      { numRuns: 30 },
    );
    for (const bad of [min - 1, max + 1, min + 0.5, NaN, Infinity])
      expect(() => roundTrip(name, bad), name).toThrow(RangeError);
  }
});

test('any value at all is either taken, or refused with an argument error that names the option', () => {
  fc.assert(
    fc.property(
      fc.constantFrom(...writable),
      fc.anything({ withBigInt: true, withNullPrototype: true, withMap: true }),
      (name, value) => {
        try {
          catalogue[name].value.check(value, name);
        } catch (error) {
          expect(['ERR_INVALID_ARG_TYPE', 'ERR_INVALID_ARG_VALUE', 'ERR_OUT_OF_RANGE']).toContain(error.code);
          expect(error.message).toContain(name);
        }
      },
    ),
    { numRuns: 2000 },
  );
});

test('a port range reads back, and low above high is out of range', () => {
  const port = fc.oneof(fc.constant(0), fc.integer({ min: 0, max: 65_535 }));
  fc.assert(
    fc.property(port, port, (low, high) => {
      if (high !== 0 && low > high)
        expect(() => roundTrip('localPortRange', { low, high })).toThrow(RangeError);
      else expect(roundTrip('localPortRange', { low, high })).toEqual(low || high ? { low, high } : null);
    }),
  );
});

test('a linger time reads back rounded up, and null as null', () => {
  fc.assert(
    fc.property(
      fc.option(fc.integer({ min: 0, max: 32_767_000 })),
      (ms) => roundTrip('lingerMs', ms) === (ms === null ? null : Math.ceil(ms / 1000) * 1000),
    ),
  );
});

test('a name reads back whole or is refused, and padding is dropped', () => {
  fc.assert(
    fc.property(
      fc.string({ unit: fc.constantFrom(...'abé日\0'), maxLength: 18 }),
      fc.nat(9),
      (name, padding) => {
        if (name === '' || name.includes('\0') || Buffer.byteLength(name) > 15) {
          expect(() => roundTrip('congestion', name)).toThrow(TypeError);
        } else {
          expect(roundTrip('congestion', name)).toBe(name);
          expect(decodeCString(Buffer.concat([Buffer.from(name), Buffer.alloc(padding)]))).toBe(name);
        }
      },
    ),
  );
});
