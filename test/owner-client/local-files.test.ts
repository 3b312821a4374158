import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { createServer } from 'node:net'
import { dirname, join } from 'node:path'
import { after, before, test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { MiB, meter, same } from '../support/bytes.ts'
import { LocalNetwork } from '../support/local-network.ts'

const random = seededRandom('local files')
let network, client, vault

before(async () => {
  network = await LocalNetwork.start({ storage: 3, keyservers: 1 })
  client = network.client()
  vault = await client.createVault('v', { code: { k: 2, n: 3 }, threshold: { t: 1, m: 1 } })
})
after(() => network[Symbol.asyncDispose]())

function folderWith(files) {
  const root = network.scratch()
  for (const [path, content] of Object.entries(files)) {
    fs.mkdirSync(path.endsWith('/') ? join(root, path) : dirname(join(root, path)), { recursive: true })
    if (!path.endsWith('/')) fs.writeFileSync(join(root, path), content)
  }
  return root
}

/** All that a folder's round trip must keep. */
function describe(root) {
  const one = (path) => {
    const stats = fs.lstatSync(join(root, path))
    const content = stats.isFile()
      ? fs.readFileSync(join(root, path), 'hex')
      : stats.isSymbolicLink()
        ? fs.readlinkSync(join(root, path), 'hex')
        : 'folder'
    const own = [path, content, stats.isFile() && (stats.mode & 0o100) !== 0, Math.round(stats.mtimeMs)]
    return [
      own,
      ...(stats.isDirectory()
        ? fs
            .readdirSync(join(root, path))
            .sort()
            .flatMap((name) => one(join(path, name)))
        : []),
    ]
  }
  return one('.')
}

test('a folder keeps its names, empty files and folders, times, executable bits and links', async () => {
  const names = [
    'with space',
    '100%',
    'a+b',
    'c:d',
    '😀',
    'café',
    'cafe\u0301',
    '-dash',
    'new\nline',
    'back\\slash',
    '__proto__',
    'x'.repeat(255),
  ]
  const files = Object.fromEntries(names.map((name) => [`odd/${name}`, name]))
  const source = folderWith({ ...files, empty: '', 'hollow/inner/': '', run: '#!/bin/sh', large: random(MiB) })
  fs.chmodSync(join(source, 'run'), 0o755)
  fs.symlinkSync('odd/100%', join(source, 'link'))
  fs.symlinkSync(Buffer.from('/no/where\xff', 'latin1'), join(source, 'dangling'))
  fs.symlinkSync('.', join(source, 'loop'))
  for (const [i, path] of ['run', 'hollow', 'odd', 'empty'].entries())
    fs.utimesSync(join(source, path), 1, new Date(1e12 - i * 4e11 + 123))

  const { problems, files: count } = await vault.upload(source, 'tree')
  assert.deepEqual([problems, count], [[], names.length + 6])
  const destination = join(network.scratch(), 'not/there/yet')
  for (const _ of ['into nothing', 'over itself']) {
    assert.deepEqual((await vault.download('tree', destination)).problems, [])
    assert.deepEqual(describe(destination), describe(source))
  }
  const listed = await Array.fromAsync(vault.browse('tree', { recursive: true }))
  assert.deepEqual(
    listed.filter(({ kind }) => kind === 'folder').map(({ path }) => path),
    ['tree/hollow/inner/'],
  )
  assert.equal(new Set(listed.flatMap(({ content }) => content.map(({ segment }) => segment))).size, 1)
})

test('a socket, a pipe, a name that is not UTF-8 and a path over the limit are named, and the rest is stored', async () => {
  const deep = `${'d'.repeat(250)}/`.repeat(4)
  const source = folderWith({ fine: 'fine', [`${deep}${'f'.repeat(50)}`]: 'too deep' })
  fs.writeFileSync(Buffer.concat([Buffer.from(`${source}/caf`), Buffer.of(0xe9)]), 'latin-1')
  execFileSync('mkfifo', [join(source, 'pipe')])
  await using _ = createServer().listen(join(source, 'socket'))
  const { files, problems } = await vault.upload(source, 'partly')
  assert.equal(files, 1)
  const reasons = problems
    .map(({ path, reason }) => `${path.slice(source.length + 1, source.length + 8)}: ${reason}`)
    .sort()
  for (const [i, expected] of [
    /^caf.*not UTF-8/,
    /^ddddddd: .*limit is 1024/,
    /^pipe: it is a pipe/,
    /^socket: it is a socket/,
  ].entries()) {
    assert.match(reasons[i], expected)
  }
  same(await vault.get('partly/fine'), 'fine')
})

test('a file that changes while it is read is not stored', async () => {
  const path = join(folderWith({ growing: random(3 * MiB) }), 'growing')
  let grown = false
  const onProgress = () => {
    if (!grown) fs.appendFileSync(path, 'more')
    grown = true
  }
  await assert.rejects(vault.upload(path, 'growing', { onProgress }), /changed while it was being read/)
  await assert.rejects(vault.stat('growing'), { name: 'NotFoundError' })
})

test('whatever names and links a vault holds, get writes nothing outside its destination', async () => {
  const parent = folderWith({ 'outside/precious': 'untouched', 'destination/': '' })
  const [outside, destination] = [join(parent, 'outside'), join(parent, 'destination')]
  fs.symlinkSync(outside, join(destination, 'earlier'))
  fs.symlinkSync(join(outside, 'precious'), join(destination, 'replaced'))
  const escapes = [
    '../outside/a',
    'x/../../outside/b',
    `/${outside}/c`,
    'link/precious',
    'link/new/',
    'earlier/precious',
    '..',
    '.',
    '../',
  ]
  await Promise.all(
    [...escapes, 'replaced', 'zfine'].map((path) => vault.put(`evil/${path}`, path.endsWith('/') ? '' : 'evil')),
  )
  await vault.open.committer.commit(undefined, () => [
    { path: 'evil/link', file: { kind: 'link', content: [], target: Buffer.from(outside) } },
  ])
  const before = describe(outside)

  const { problems } = await vault.download('evil', destination)
  await assert.rejects(vault.download('evil/..', `${destination}/`))
  assert.deepEqual(describe(outside), before)
  assert.deepEqual(fs.readdirSync(parent).sort(), ['destination', 'outside'])
  assert.ok(problems.length >= escapes.length - 1, JSON.stringify(problems))
  for (const name of ['replaced', 'zfine']) assert.equal(fs.readFileSync(join(destination, name), 'utf8'), 'evil')
})

test('a link that holds data shifts no bytes into the files after it', async () => {
  await vault.put('shifted/a', 'forged')
  await vault.put('shifted/b', 'honest')
  await vault.open.committer.commit(undefined, (current) => [
    { path: 'shifted/a', file: { ...current('shifted/a').file, kind: 'link', target: Buffer.from('b') } },
  ])
  const to = network.scratch()
  const { problems } = await vault.download('shifted', to)
  assert.equal(fs.readFileSync(join(to, 'b'), 'utf8'), 'honest')
  assert.deepEqual(problems, [{ path: 'shifted/a', reason: 'it is a link, and yet holds data' }])
})

test('a get that fails midway leaves the old file, and no partial one', async () => {
  await vault.put('long', random(9 * MiB))
  const folder = folderWith({ long: 'the old file' })
  using _ = network.intercept((call, next) =>
    call.method === 'pieces.read' && call.request.firstStripe > 40 ? Promise.reject(new Error('off')) : next(),
  )
  let written = 0
  await assert.rejects(vault.download('long', join(folder, 'long'), { onProgress: (bytes) => (written += bytes) }), {
    kind: 'unavailable',
  })
  assert.ok(written > 0)
  assert.deepEqual(fs.readdirSync(folder), ['long'])
  assert.equal(fs.readFileSync(join(folder, 'long'), 'utf8'), 'the old file')
})

test('put finds what changed: an unchanged folder sends nothing, and an insertion only its chunks', async () => {
  const large = random(12 * MiB)
  const source = folderWith({ large, small: 'small' })
  await vault.upload(source, 'synced')
  const { seq } = vault.open.log.state.head
  using seen = meter(network, ({ from }) => from === client.device)
  await vault.upload(source, 'synced')
  assert.deepEqual([seen.sent, vault.open.log.state.head.seq], [0, seq])

  const changed = Buffer.concat([large.subarray(0, 6 * MiB), random(100), large.subarray(6 * MiB)])
  fs.writeFileSync(join(source, 'large'), changed)
  await vault.upload(source, 'synced')
  assert.ok(seen.sent > 0 && seen.sent < 4 * MiB, `${seen.sent} bytes were sent`)
  same(await vault.get('synced/large'), changed)
})

test('an interrupted put goes on where it stopped', async () => {
  const bytes = random(20 * MiB)
  const { segmentCount } = vault.open.log.state
  async function* interrupted() {
    yield bytes.subarray(0, 18 * MiB)
    while (vault.open.log.state.segmentCount === segmentCount) await new Promise((resolve) => setTimeout(resolve, 50))
    throw new Error('interrupted')
  }
  await assert.rejects(vault.put('resumed', interrupted()), /interrupted/)
  const again = await network.client({ like: client }).vault('v')
  const { sentBytes } = await again.upload(join(folderWith({ bytes }), 'bytes'), 'resumed')
  assert.ok(sentBytes < 6 * MiB, `${sentBytes} bytes were sent again`)
  same(await vault.get('resumed'), bytes)
})

test('a version of an empty folder is refused, and makes no file', async () => {
  await vault.upload(folderWith({ 'empty/': null }), 'versioned')
  const { version } = await vault.stat('versioned/empty/')
  const to = join(network.scratch(), 'out')
  await assert.rejects(vault.download('versioned/empty/', to, { version }), /this is a folder/)
  assert.ok(!fs.existsSync(to))
})

test('a download that may not replace leaves every local file, link and folder time, and counts each file', async () => {
  const source = folderWith({ a: 'new a', 'sub/b': 'new b', 'sub/c': 'new c', d: 'new d' })
  await vault.upload(source, 'careful')
  const to = folderWith({ 'sub/b': 'mine' })
  fs.symlinkSync('nowhere', join(to, 'd'))
  const seen = { files: 0, total: undefined }
  const counting = { onFile: () => seen.files++, onTotal: (...total) => Object.assign(seen, { total }) }
  fs.utimesSync(join(source, 'sub'), 1000, 1000)
  await vault.upload(source, 'careful')

  const { files, problems } = await vault.download('careful', to, { replace: false, ...counting })
  assert.deepEqual([files, problems.map(({ path }) => path)], [2, ['careful/d', 'careful/sub/b']])
  assert.deepEqual(seen, { files: 4, total: [20, 4] })
  const texts = ['a', 'sub/b', 'sub/c'].map((path) => fs.readFileSync(join(to, path), 'utf8'))
  assert.deepEqual([...texts, fs.readlinkSync(join(to, 'd'))], ['new a', 'mine', 'new c', 'nowhere'])
  assert.notEqual(fs.statSync(join(to, 'sub')).mtimeMs, 1_000_000)
  await assert.rejects(vault.download('careful/sub/b', join(to, 'sub'), { replace: false }), { kind: 'conflict' })

  // Another program takes the name while the file is on its way.
  const onProgress = () => fs.writeFileSync(join(to, 'raced'), 'theirs')
  await assert.rejects(vault.download('careful/a', join(to, 'raced'), { replace: false, onProgress }), {
    kind: 'conflict',
  })
  assert.equal(fs.readFileSync(join(to, 'raced'), 'utf8'), 'theirs')
  assert.deepEqual(fs.readdirSync(to).sort(), ['a', 'd', 'raced', 'sub'])
})
