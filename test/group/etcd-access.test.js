import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Command } from 'commander';
import t from 'tap';
import { withEtcd } from '../../dist/cli/etcd-flags.js';
import { connectEtcd } from '../../dist/group/etcd/client.js';
import { makeCertificate, startEtcd } from '../support/etcd.js';

const server = await startEtcd({ tls: true, login: true, flags: ['--auth-token-ttl=1'] });
t.teardown(() => server.stop());
const { options, folder } = server;

let files = 0;
function fileWith(content) {
  const path = join(folder, `file-${files++}`);
  writeFileSync(path, content);
  return path;
}

async function readWith(changes) {
  const etcd = connectEtcd({ ...options, ...changes });
  return etcd.read('/jcfs/').finally(() => etcd.close());
}

t.test('each mistake is named in one line', async (t) => {
  const other = await makeCertificate(folder, 'other');
  const stranger = await makeCertificate(folder, 'stranger', 'other');
  await server.etcdctl('user', 'add', 'poor:sésame');
  const mistakes = [
    [{ etcd: [] }, 'EINVAL', /give the URL/],
    ...['127.0.0.1:2379', 'tcp://127.0.0.1', 'http://127.0.0.1:70000', 'http://127.0.0.1/v3', 'http://[1]'].map(
      (url) => [{ etcd: [url] }, 'EINVAL', /is not a URL of etcd/],
    ),
    [{ etcd: ['https://me:hidden@127.0.0.1'] }, 'EINVAL', /^(?!.*hidden).*takes no user/],
    [{ etcd: ['http://127.0.0.1:1'] }, 'EINVAL', /would not use the files for TLS/],
    [{ etcdCaFile: join(folder, 'missing') }, 'EINVAL', /cannot read etcd's CA file .*missing: no such file/i],
    [{ etcdCaFile: options.etcdKeyFile }, 'EINVAL', /must hold a certificate/],
    [{ etcdKeyFile: options.etcdCertFile }, 'EINVAL', /must hold a private key/],
    [{ etcdKeyFile: other.key }, 'EINVAL', /is not the key of the certificate/],
    [{ etcdKeyFile: undefined }, 'EINVAL', /go together/],
    [{ etcdUser: '' }, 'EINVAL', /go together/],
    [{ etcdPasswordFile: folder }, 'EINVAL', /cannot read etcd's password file .*directory/],
    [{ etcdPasswordFile: fileWith('\n') }, 'EINVAL', /the password alone/],
    [{ etcdPasswordFile: fileWith('jcfs\nsésame\n') }, 'EINVAL', /the password alone/],
    [{ etcdPasswordFile: fileWith(Buffer.from('sésame', 'latin1')) }, 'EINVAL', /not UTF-8/],
    [{ etcdCaFile: other.cert }, 'EACCES', /not from a trusted authority/],
    [{ etcd: [server.urls[0].replace('127.0.0.1', 'localhost')] }, 'EACCES', /for another host name/],
    [{ etcdCertFile: stranger.cert, etcdKeyFile: stranger.key }, 'EACCES', /refuses this client's certificate/],
    [{ etcdCertFile: '', etcdKeyFile: '' }, 'EACCES', /refuses this client's certificate/],
    [{ etcdPasswordFile: fileWith('wrong') }, 'EACCES', /refuses the user jcfs with this password/],
    [{ etcdPasswordFile: fileWith('sésame \n') }, 'EACCES', /ends with a space/],
    [{ etcdUser: 'poor' }, 'EACCES', /poor needs readwrite on the prefix \/jcfs\//],
    [{ etcdUser: '', etcdPasswordFile: '' }, 'EACCES', /give an --etcd-user/],
  ];
  for (const [changes, code, message] of mistakes) {
    const error = await readWith(changes).catch((thrown) => thrown);
    t.match(error, { code, message }, JSON.stringify(changes));
    t.notMatch(error.message, /\n/);
  }
});

t.test('plain http beyond loopback must be asked for', async (t) => {
  // No call is made, and so no connection.
  const etcd = ['http://127.0.0.1:1', 'http://etcd.invalid'];
  t.throws(() => connectEtcd({ etcd }), { code: 'EACCES', message: /^http:..etcd.invalid would show .*--insecure$/ });
  connectEtcd({ etcd, insecure: true }).close();
  connectEtcd({ etcd: ['http://localhost:1/', 'http://[::1]:1'] }).close();
});

t.test('a password file may have a byte order mark and any line ending', async (t) => {
  for (const text of ['sésame', '\ufeffsésame\r\n  \r\n'])
    await t.resolves(readWith({ etcdPasswordFile: fileWith(text) }));
});

t.test('the client logs in again by itself', async (t) => {
  await server.etcdctl('auth', 'disable');
  const etcd = connectEtcd(options);
  t.teardown(() => etcd.close());
  const lease = await etcd.grant(600);
  const events = {
    'logins are turned on': () => server.etcdctl('auth', 'enable'),
    // etcd looks for expired tokens once a second.
    'the token expires': () => sleep(2200),
    'rights change': () => server.etcdctl('role', 'add', 'another'),
    'etcd restarts': () => server.nodes[0].kill().then(() => server.nodes[0].start()),
  };
  for (const [name, happen] of Object.entries(events)) {
    await happen();
    const commit = etcd.commit({ expect: { [`/jcfs/${name}`]: 0 }, put: [{ key: `/jcfs/${name}`, value: '', lease }] });
    t.same(await Promise.all([commit, etcd.renew(lease)]), [true, true], name);
  }
});

t.test('the environment gives the options, and flags replace them', async (t) => {
  Object.assign(process.env, server.env);
  const parse = (...args) => withEtcd(new Command()).parse(args, { from: 'user' }).opts();
  t.same(parse(), options);
  t.same(parse('--etcd', 'a, b,', '--etcd', 'c', '--etcd-user', 'me'), {
    ...options,
    etcd: ['a', 'b', 'c'],
    etcdUser: 'me',
  });
});
