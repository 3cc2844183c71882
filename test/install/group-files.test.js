import { cpSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { groupFiles, programFiles } from '../../dist/bundle/files.js';
import { runningFiles } from '../../dist/bundle/running.js';
import { startEtcd } from '../support/etcd.js';
import { ROOT, run } from '../support/processes.js';
import { scratchFor } from '../support/scratch.js';

const USE = `try {
  const { connectEtcd } = await import('./dist/group/etcd/client.js');
  const etcd = connectEtcd(JSON.parse(process.env.OPTIONS));
  console.log(await etcd.renew(await etcd.grant(60)));
  etcd.close();
} catch (error) {
  console.log(error.message);
}`;

t.test("a release's files reach etcd, and an uploaded controller goes without those", async (t) => {
  t.same(
    [...runningFiles().keys()].filter((name) => /etcd3|grpc|protobuf/.test(name)),
    [],
  );
  const server = await startEtcd({ tls: true, login: true });
  t.teardown(() => server.stop());
  const folder = scratchFor(t);
  const addAndUse = (files) => {
    for (const [name, path] of files) cpSync(path, join(folder, name));
    const env = { OPTIONS: JSON.stringify(server.options) };
    return run(process.execPath, ['--input-type=module', '-e', USE], { cwd: folder, env });
  };
  t.match(await addAndUse(programFiles(ROOT)), { stdout: /^.*cannot run groups: install jcfs here\n$/ });
  t.same(await addAndUse(groupFiles(ROOT)), { status: 0, stdout: 'true\n', stderr: '' });
});
