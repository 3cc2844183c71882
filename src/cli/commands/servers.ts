/** jcfs servers */
import { listServers, type RunningServer, stopServers } from '../../admin/servers.js';
import { showText } from '../../base/text.js';
import { counted } from '../../base/units.js';
import { say } from '../output.js';

function describe(server: RunningServer): string {
  if (server.export === null) return `an older jcfs, with its state in ${server.stateDir}`;
  const { pid, connections, addresses } = server;
  return `${server.export}  process ${pid}  ${counted(connections, 'connection')}  ${addresses.join(' ') || 'ssh only'}`;
}

export async function run({ json }: { json?: boolean }): Promise<void> {
  const servers = await listServers();
  say(
    json
      ? JSON.stringify(servers)
      : servers.map((server) => showText(describe(server))).join('\n') || 'no controller is running',
  );
}

export function stop(what: string): Promise<void> {
  return stopServers(what);
}
