import t from 'tap';
import { showName } from '../../dist/base/names.js';
import { parseDuration, parseSize } from '../../dist/base/units.js';
import { formatAddress, formatAddresses, parseAddress, parseAddresses } from '../../dist/styx/address.js';
import { conflictName } from '../../dist/vfs/journaled/conflicts/conflict-name.js';

function table(t, parse, good, bad) {
  for (const [text, value] of Object.entries(good)) t.equal(parse(text), value, text);
  for (const text of bad) t.throws(() => parse(text), { code: 'EINVAL' }, text);
}

t.test('sizes are binary', async (t) => {
  const good = {
    0: 0,
    512: 512,
    '1k': 1024,
    '100M': 100 * 2 ** 20,
    '100MB': 100 * 2 ** 20,
    '10GiB': 10 * 2 ** 30,
    '1.5 g': 1.5 * 2 ** 30,
  };
  table(t, parseSize, good, ['', 'M', '-1M', '1X', '1e3', '1,5G', '99999P']);
});

t.test('times need a unit', async (t) => {
  table(t, parseDuration, { 0: 0, '500ms': 500, '1.5s': 1500, '10m': 600_000, '30d': 30 * 86_400_000 }, [
    '',
    '5',
    '-1s',
    'soon',
    '5 parsecs',
  ]);
});

t.test('addresses', async (t) => {
  const good = {
    'tcp://Host:1/some/name': 'tcp://host:1/some/name',
    'tcp://host': 'tcp://host:564',
    'tcp://[::1]:2': 'tcp://[::1]:2',
    'tcp!host!3': 'tcp://host:3',
    'unix:///run/a.sock': 'unix:///run/a.sock',
  };
  const bad = [
    'tcp://',
    'tcp://host:port',
    'tcp://host:65536',
    'udp://host:1',
    'unix://relative',
    `unix:///${'x'.repeat(200)}`,
  ];
  table(t, (text) => formatAddress(parseAddress(text)), good, bad);
});

t.test('lists of members', async (t) => {
  const good = {
    'tls://c,A:1,[::1]:2,c:5640/some,folder': 'tls://[::1]:2,a:1,c:5640/some,folder',
    'tcp://b:2,a:1': 'tcp://a:1,b:2',
    'tcp://a:1/x,y': 'tcp://a:1/x,y',
    'host:a,b': 'host:a,b',
  };
  const bad = ['tcp://a:1,', 'tcp://,a', 'tcp://a:1,tcp://b:2', 'tls://a,b:port', 'ssh://a,b/dir'];
  table(t, (text) => formatAddresses(parseAddresses(text)), good, bad);
});

t.test('conflict names', async (t) => {
  const name = (text, attempt = 1) => conflictName(text, 'lap top.example.org', Date.UTC(2030, 0, 2, 3, 4, 5), attempt);
  const mark = '.conflict-lap_top-20300102-030405';
  t.strictSame(
    [name('a.tar.gz'), name('.profile'), name(name('a.txt'), 2)],
    [`a.tar${mark}.gz`, `.profile${mark}`, `a${mark}-2.txt`],
  );
  const long = name(`${'\xc3\xa9'.repeat(125)}.md`);
  t.ok(long.length <= 255 && long.endsWith(`\xc3\xa9${mark}.md`));
});

t.test('names are shown without what could drive a terminal', async (t) => {
  t.strictSame(['\xc3\xa9', 'a\x1b[2J\n', 'x\xb9', '\xc2\x9b'].map(showName), [
    'é',
    'a\\x1b[2J\\x0a',
    'x\\xb9',
    '\\x9b',
  ]);
});
