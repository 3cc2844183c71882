import { FsError } from '../../base/errors.js';
import { decode, type Layout } from '../../base/layout.js';
import type { OpenFile } from '../../styx/server/service.js';

/** Opens a file that takes a request with each write, and answers it at the next read. `checkCount` may refuse that read. */
export function openExchange<Request>(
  layout: Layout<Request>,
  answer: (request: Request, count: number, signal: AbortSignal) => Promise<Buffer | Buffer[]>,
  checkCount?: (count: number) => void,
): OpenFile {
  let pending: Request | undefined;
  return {
    write: async (_, data) => {
      // A request that fails to decode must not leave an earlier one to be answered instead.
      pending = undefined;
      pending = decode(layout, data);
      return data.length;
    },
    read: async (_, count, signal) => {
      const request = pending;
      pending = undefined;
      checkCount?.(count);
      if (!request) throw new FsError('EINVAL', 'write a request first');
      return answer(request, count, signal);
    },
  };
}
