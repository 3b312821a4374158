import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync, readFileSync, utimesSync, writeFileSync } from 'node:fs'
import { Agent } from 'node:https'
import { machine } from 'node:os'
import { dirname, join } from 'node:path'
import { Readable } from 'node:stream'
import { after, before, test } from 'node:test'
import { promisify } from 'node:util'
import { seededRandom } from '../../crypto/random.ts'
import { isolatedAwsSettings, refused, sdkFor } from '../gateways/s3/test-gateway.ts'
import { MiB, same } from '../support/bytes.ts'
import { provideS3Clients } from '../support/debian.ts'
import { startDevnet } from '../support/devnet.ts'
import { Namespace, withoutNamespaces } from '../support/namespaces.ts'

const run = promisify(execFile)
const random = seededRandom('s3 clients')
const files = {
  empty: Buffer.alloc(0),
  'a b+c&d%41.txt': random(100),
  'caf\u00e9/composed': random(5000),
  'cafe\u0301/decomposed': random(5000),
  'deep/er/large.bin': random(9 * MiB),
}
const gateways = []
let network, user, tools, key, gateway

/** Starts `strew gateway` on a free loopback port, and returns once it has printed its endpoint. */
async function serve(flags = [], options = {}) {
  const started = user.start(['gateway', '--listen', '127.0.0.1:0', ...flags], options)
  gateways.push(started)
  const failed = started.done.then(({ stderr }) => [`the gateway ended: ${stderr}`])
  const [output] = await Promise.race([once(started.child.stdout, 'data'), failed])
  const [, url] = /^S3 endpoint: (\S+)/m.exec(output) ?? assert.fail(String(output))
  return { ...started, url }
}

async function stop({ child, done }) {
  child.kill('SIGTERM')
  return (await done).code
}

before(async () => {
  const provided = provideS3Clients()
  provided.catch(() => {})
  network = await startDevnet()
  user = await network.user()
  gateway = await serve()
  key = await user.json(['gateway', 'key', 'create'])
  tools = await provided
  for (const [path, bytes] of Object.entries(files)) {
    const file = join(user.cwd, 'source', path)
    mkdirSync(dirname(file), { recursive: true })
    writeFileSync(file, bytes)
    utimesSync(file, 1_500_000_000, 1_500_000_000)
  }
})
after(async () => {
  await Promise.all(gateways.map(stop))
  await network?.close()
})

/** A client gets nothing of this user's environment, proxies included. */
function runClient(program, args, settings) {
  const env = {
    PATH: '/usr/bin:/bin',
    HOME: user.cwd,
    LC_ALL: 'C.UTF-8',
    LD_LIBRARY_PATH: join(tools, `usr/lib/${machine()}-linux-gnu`),
    ...isolatedAwsSettings(user.cwd),
    ...settings,
  }
  return run(program, args, { cwd: user.cwd, env })
}

async function aws(...args) {
  const python = [join(tools, 'usr/bin/python3'), '/usr/bin/python3'].find(existsSync)
  const { stdout } = await runClient(python, [join(tools, 'usr/bin/aws'), '--endpoint-url', gateway.url, ...args], {
    PYTHONPATH: join(tools, 'usr/lib/python3/dist-packages'),
    AWS_ACCESS_KEY_ID: key.accessKeyId,
    AWS_SECRET_ACCESS_KEY: key.secretAccessKey,
    AWS_DEFAULT_REGION: 'us-east-1',
    AWS_PAGER: '',
  })
  return stdout
}

/** Returns what it logged. The configuration is the one in the manual. */
async function rclone(...args) {
  const config = join(user.cwd, 'rclone.conf')
  const lines = ['[strew]', 'type = s3', 'provider = Other', `endpoint = ${gateway.url}`, 'region = us-east-1']
  lines.push(`access_key_id = ${key.accessKeyId}`, `secret_access_key = ${key.secretAccessKey}`, '')
  writeFileSync(config, lines.join('\n'))
  const flags = ['--config', config, '--retries', '1', '--no-unicode-normalization', '-v']
  return (await runClient(join(tools, 'usr/bin/rclone'), [...flags, ...args], {})).stderr
}

function holdsTheFiles(folder) {
  for (const [path, bytes] of Object.entries(files)) same(readFileSync(join(user.cwd, folder, path)), bytes)
}

test('awscli makes a bucket, syncs up and down, copies in parts and presigns', async () => {
  await aws('s3', 'mb', 's3://shared')
  assert.equal((await aws('s3', 'sync', 'source', 's3://shared/aws')).match(/upload: /g).length, 5)
  assert.equal(await aws('s3', 'sync', 'source', 's3://shared/aws'), '', 'a second sync copies nothing')
  await aws('s3', 'sync', 's3://shared/aws', 's3://shared/copy')
  await aws('s3', 'sync', 's3://shared/copy', 'from-aws')
  holdsTheFiles('from-aws')
  const link = (await aws('s3', 'presign', 's3://shared/aws/a b+c&d%41.txt')).trim()
  assert.ok(link.startsWith(`${gateway.url}/`))
  same(await (await fetch(link)).bytes(), files['a b+c&d%41.txt'])
})

test('rclone syncs, checks, and copies nothing the second time', async () => {
  const sync = () => rclone('sync', 'source', 'strew:shared/rclone', '--s3-upload-cutoff', '6M')
  assert.equal((await sync()).match(/Copied \(new\)/g).length, 5)
  const checked = await rclone('check', 'source', 'strew:shared/rclone')
  assert.match(checked, /0 differences found/)
  assert.doesNotMatch(checked, /could not be checked/)
  assert.doesNotMatch(await sync(), /Copied|Updated|Deleted/)
  utimesSync(join(user.cwd, 'source/empty'), 1_400_000_000, 1_400_000_000)
  assert.match(await sync(), /empty: Updated modification time/)
  assert.equal((await user.json(['stat', 'shared:rclone/empty'])).modified, new Date(1_400_000_000_000).toISOString())
  await user.ok(['get', 'shared:rclone', 'from-rclone'])
  holdsTheFiles('from-rclone')
})

test('rclone takes what the command line stored as up to date, and deletes it', async () => {
  await user.ok(['put', 'source', 'shared:cli'])
  assert.doesNotMatch(await rclone('sync', 'source', 'strew:shared/cli'), /Copied|Updated|Deleted/)
  await rclone('sync', 'strew:shared/cli', 'from-cli')
  holdsTheFiles('from-cli')
  await rclone('delete', 'strew:shared/cli')
  assert.deepEqual(
    (await user.json(['ls', 'shared:', '-r'])).filter(({ path }) => path.startsWith('cli/')),
    [],
  )
})

test('a key that is made or withdrawn while the gateway runs takes effect at once', async (t) => {
  const limited = await user.json(['gateway', 'key', 'create', '--vault', 'shared', '--read-only'])
  const s3 = sdkFor(user.cwd, gateway.url, limited)
  t.after(() => s3.destroy())
  await s3.headBucket({ Bucket: 'shared' })
  await refused(s3.putObject({ Bucket: 'shared', Key: 'k', Body: 'x' }), 'AccessDenied', 403)
  const { stdout } = await user.ok(['gateway', 'key', 'ls', '--json'])
  assert.partialDeepStrictEqual(JSON.parse(stdout)[1], { accessKeyId: limited.accessKeyId, vault: 'shared' })
  assert.ok(!stdout.includes(limited.secretAccessKey))
  await user.ok(['gateway', 'key', 'rm', limited.accessKeyId])
  await refused(s3.listBuckets({}), 'InvalidAccessKeyId', 403)
})

test("the SDK's stream comes back, and its upload is completed over TLS after the gateway was killed", async (t) => {
  const [Bucket, bytes] = ['shared', random(100 * 1024)]
  const first = sdkFor(user.cwd, gateway.url, key)
  t.after(() => first.destroy())
  await first.putObject({ Bucket, Key: 'stream', Body: Readable.from([bytes]), ContentLength: bytes.length })
  same((await user.ok(['get', 'shared:stream', '-'])).bytes, bytes)
  const at = { Bucket, Key: 'parts', UploadId: (await first.createMultipartUpload({ Bucket, Key: 'parts' })).UploadId }
  const part = random(5 * MiB)
  const { ETag } = await first.uploadPart({ ...at, PartNumber: 1, Body: part })
  gateway.child.kill('SIGKILL')
  await gateway.done

  const subject = ['-subj', '/CN=gateway', '-addext', 'subjectAltName=IP:127.0.0.1']
  const pair = ['-newkey', 'ed25519', '-nodes', '-keyout', 'key.pem', '-out', 'cert.pem']
  await run('openssl', ['req', '-x509', ...pair, ...subject], { cwd: user.cwd })
  const secure = await serve(['--tls-cert', 'cert.pem', '--tls-key', 'key.pem'])
  assert.match(secure.url, /^https:/)
  const httpsAgent = new Agent({ ca: readFileSync(join(user.cwd, 'cert.pem')), keepAlive: true })
  const second = sdkFor(user.cwd, secure.url, key, { requestHandler: { httpsAgent } })
  t.after(() => second.destroy())
  const last = await second.uploadPart({ ...at, PartNumber: 2, Body: bytes })
  const Parts = [ETag, last.ETag].map((each, i) => ({ PartNumber: i + 1, ETag: each }))
  await second.completeMultipartUpload({ ...at, MultipartUpload: { Parts } })
  const { Body } = await second.getObject({ Bucket, Key: 'parts' })
  same(await Body.transformToByteArray(), Buffer.concat([part, bytes]))
  assert.equal(await stop(secure), 0)
  assert.doesNotMatch(secure.stderr(), /warn/)
})

test('a gateway that other machines could reach warns that it has no TLS', { skip: withoutNamespaces }, async () => {
  using alone = await Namespace.create()
  const exposed = await serve(['--listen', '0.0.0.0:0'], { wrapper: alone.wrapper })
  assert.equal(await stop(exposed), 0)
  assert.match(exposed.stderr(), /warning: other machines can reach .* without TLS/)
})
