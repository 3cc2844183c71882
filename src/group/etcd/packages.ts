/** Loads etcd3, and the copy of gRPC that etcd3 itself uses: a channel refuses the credentials of any other copy. */
import { createRequire } from 'node:module';
import type * as Grpc from '@grpc/grpc-js';
import type * as Pool from 'etcd3/lib/connection-pool.js';
import { codeOf, FsError } from '../../base/errors.js';

function findPool(): string {
  try {
    return createRequire(import.meta.url).resolve('etcd3/lib/connection-pool.js');
  } catch (error) {
    if (codeOf(error) !== 'MODULE_NOT_FOUND') throw error;
    throw new FsError('ENOENT', 'a controller that a mount has uploaded cannot run groups: install jcfs here');
  }
}

const pool = findPool();
const require = createRequire(pool);

export const grpc = require('@grpc/grpc-js') as typeof Grpc;
export const { Host } = require(pool) as typeof Pool;
export type Host = Pool.Host;
