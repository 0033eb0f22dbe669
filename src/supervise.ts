import type { SuperviseOptions } from './supervisor/primary/settings.js';
import type { Supervisor } from './supervisor/primary/supervisor.js';

/**
 * Runs an unmodified program as several workers that share its ports, and resolves once each is ready. If one fails to
 * be, it rejects and leaves nothing running.
 */
export async function supervise(options: SuperviseOptions): Promise<Supervisor> {
  // Few programs call this, so the others do not load it.
  return (await import('./supervisor/primary/supervisor.js')).supervise(options);
}
