/** Chooses and starts a FUSE driver. The command line loads this file for the names, so drivers are imported late. */
import { hasNative } from '../base/native.js';
import { type Driver, type DriverName, DRIVERS, type MountRequest } from '../fuse/driver.js';

export { DRIVERS };

export const defaultDriver = (): DriverName => (hasNative() ? 'direct' : 'fuse-native');

export async function startDriver(name: DriverName, request: MountRequest): Promise<Driver> {
  if (name === 'direct') return (await import('../fuse/direct/driver.js')).mountDirect(request);
  return (await import('../fuse/native/driver.js')).mountFuseNative(request);
}
