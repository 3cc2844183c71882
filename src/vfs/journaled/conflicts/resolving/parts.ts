import type { Evictor } from '../../../cache/evictor.js';
import type { Caller } from '../../../filesystem.js';
import type { Reader } from '../../read/reader.js';
import type { FileWriter } from '../../write/file-writer.js';
import type { Namespace } from '../../write/namespace.js';
import type { Writeback } from '../../write/writeback.js';
import type { Rollback } from '../rollback.js';

/** The parts of the journaled mode that resolving works through. */
export interface ResolvingParts {
  reader: Reader;
  namespace: Namespace;
  writer: FileWriter;
  evictor: Evictor;
  rollback: Rollback;
  writeback: Writeback;
  user: Caller;
}
