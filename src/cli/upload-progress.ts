import { showSize } from '../base/units.js';
import type { ProgressListener } from '../host/calls.js';
import { warn, withProgress } from './output.js';

/** Tells the user of each upload of a controller during `work`, with a progress bar that ends with the upload. */
export async function showingUploads<T>(work: (onUpload: ProgressListener) => Promise<T>): Promise<T> {
  let show: ProgressListener | undefined;
  let endBar = (): void => undefined;
  let bar: Promise<void> | undefined;
  try {
    return await work((progress) => {
      if (progress.doneBytes === 0) {
        endBar();
        warn(`the server has no jcfs: sending it this version's controller (${showSize(progress.totalBytes)})`);
        const ended = new Promise<void>((resolve) => (endBar = resolve));
        bar = withProgress('uploading', (listener) => {
          show = listener;
          return ended;
        }).then(() => (show = undefined));
      }
      show?.(progress);
      if (progress.doneBytes === progress.totalBytes) endBar();
    });
  } finally {
    endBar();
    await bar;
  }
}
