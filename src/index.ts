/// <reference types="node" preserve="true" />
/** The public interface of the library. The package exports nothing else. */
export { mount, type Mount, type MountOptions } from './mount/mount.js';
export { serve, type ServeOptions, type Server } from './serve/serve.js';
export { StyxClient } from './styx/client.js';
