import { readdirSync, readFileSync } from 'node:fs';
import type { DatabaseFormat } from '../base/database.js';

const SCHEMA_FOLDER = new URL('../../cache-schema/', import.meta.url);

/** The format of `cache.db`. Its migrations are the scripts in cache-schema. */
export function cacheFormat(): DatabaseFormat {
  const scripts = readdirSync(SCHEMA_FOLDER).filter((name) => name.endsWith('.sql'));
  const migrations = scripts.sort().map((name) => readFileSync(new URL(name, SCHEMA_FOLDER), 'utf8'));
  return { title: 'cache', applicationId: 0x6a636663, pageBytes: 4096, migrations, marksSyncs: true };
}
