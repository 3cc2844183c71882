/** The options that a mount and a relay share. */
import type { Log } from '../base/log.js';
import type { Coherence } from './coherence.js';
import type { SourceOptions } from './source.js';

export interface CachingOptions extends SourceOptions {
  /** The address of a server, or the path of a local folder. */
  source: string;
  cacheDir?: string;
  cacheSize?: number;
  /** The default is `journal` with a controller, and `close-to-open` with any other server. */
  coherence?: Coherence;
  /** For `close-to-open`: how long cached metadata is trusted after it was checked with the server. */
  windowMs?: number;
  readOnly?: boolean;
  prefetch?: boolean;
  /** Every file is shown with this owner, with this group, or with all rights but these. The server's are not changed. */
  uid?: number;
  gid?: number;
  umask?: number;
  /** For a mount: lets root in, and no other user. */
  allowRoot?: boolean;
  log?: Log;
  /** Receives messages that the user should see, about events that are not failures. */
  onNotice?: (notice: string) => void;
}
