/** Keeps the `connect` section of the supervisor's config in force in a worker, and in each thread that it starts. */
import { BroadcastChannel, getEnvironmentData, setEnvironmentData } from 'node:worker_threads';
import { guardThreadEnds } from '../../../native/node/threads.js';
import type { SocketConfig } from '../../config/resolve.js';
import { holdDefaults } from '../../prepare/default-options.js';

type ConnectConfig = Pick<SocketConfig, 'connect'>;

/** Names both the data that a new thread inherits and the channel on which the running ones hear of a change. */
const NAME = 'sockwright.connectConfig.1';

let release: (() => void) | undefined;

/** For this thread, and those that it starts from now on. */
export function useConnectConfig({ connect }: ConnectConfig): void {
  guardThreadEnds();
  const releaseOld = release;
  release = connect && holdDefaults({ config: { connect }, source: 'config' });
  releaseOld?.();
  setEnvironmentData(NAME, { connect });
}

/** For the whole process, after a failed reload. */
export function changeConnectConfig({ connect }: ConnectConfig): void {
  useConnectConfig({ connect });
  const channel = new BroadcastChannel(NAME);
  channel.postMessage({ connect });
  channel.close();
}

/** Node runs the preload in each thread too. */
export function followConnectConfig(): void {
  const inherited = getEnvironmentData(NAME) as ConnectConfig | undefined;
  if (!inherited) return;
  useConnectConfig(inherited);
  const channel = new BroadcastChannel(NAME);
  channel.onmessage = (event): void => useConnectConfig((event as { data: ConnectConfig }).data);
  channel.unref();
}
