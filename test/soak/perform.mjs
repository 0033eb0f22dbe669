// Runs one operation with choices drawn from a seed, and closes what it leaves.
import { OPERATIONS } from './operations.mjs';

const HANG_MS = 30_000;

export function randomFrom(seed) {
  let state = seed >>> 0;
  const below = (limit) => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return Math.floor((state / 2 ** 32) * limit);
  };
  return { below, pick: (choices) => choices[below(choices.length)] };
}

const noise = Buffer.alloc(1 << 21);
for (let at = 0, { below } = randomFrom(1); at < noise.length; at += 4)
  noise.writeUInt32LE(below(2 ** 32), at);

function close(resource) {
  try {
    if (resource.destroy) resource.destroy();
    else resource.close();
  } catch (error) {
    if (error.code !== 'ERR_SOCKET_DGRAM_NOT_RUNNING') throw error;
  }
}

export async function perform(name, seed) {
  const { below, pick } = randomFrom(seed);
  const resources = [];
  const own = (resource) => {
    if (resource) resources.push(resource.on?.('error', () => {}) ?? resource);
    return resource;
  };
  const closeAll = () => resources.splice(0).forEach(close);
  const bytes = (most) => noise.subarray(below(1000)).subarray(0, 1 + below(most));
  const hang = setTimeout(() => {
    throw new Error(`'${name}' with seed ${seed} hangs`);
  }, HANG_MS);
  try {
    await OPERATIONS[name]({ below, pick, bytes, own, closeAll });
  } finally {
    clearTimeout(hang);
    closeAll();
  }
}
