import { FsError, toFsError } from '../base/errors.js';

/** The errno for the reply to a request that has failed. After ENOSYS the kernel would never send its kind again. */
export function errnoOfFailure(error: unknown): number {
  const failure = toFsError(error);
  return (failure.code === 'ENOSYS' ? new FsError('EOPNOTSUPP') : failure).errno;
}
