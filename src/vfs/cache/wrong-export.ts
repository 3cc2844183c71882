import { FsError } from '../../base/errors.js';

/** The server serves a different export from the one that this cache holds. Both fields are names of exports. */
export class WrongExport extends FsError {
  constructor(
    readonly cached: string,
    readonly served: string,
  ) {
    super(
      'ENXIO',
      'this cache belongs to another export: give another --cache-dir. If it is that export, moved without its state, ' +
        'mount with --accept, or run "jcfs accept" on the mount point',
    );
  }
}
