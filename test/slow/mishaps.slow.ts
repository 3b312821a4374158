import assert from 'node:assert/strict'
import { spawn, spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import fs from 'node:fs'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { after, before, test } from 'node:test'
import { decode, encode } from 'cborg'
import { base32upper } from 'multiformats/bases/base32'
import { hash } from '../../crypto/hash.ts'
import { MiB, pieceFiles, same } from '../support/bytes.ts'
import { eventually, startDevnet } from '../support/devnet.ts'

const bytes = randomBytes(3 * MiB)
const withoutMounts =
  spawnSync('unshare', ['-rm', 'true']).status === 0 ? false : 'a small disk needs a mount namespace'
let network, me

before(async () => {
  network = await startDevnet({ storage: 3, keyservers: 3, auditors: 1, settings: ['audit.every=1s'] })
  me = await network.user()
  await me.ok(['vault', 'create', 'v', '--code', '2/3', '--threshold', '2/3'])
  await me.ok(['put', '-', 'v:a'], { input: bytes })
})
after(() => network.close())

const garble = (path) => fs.writeFileSync(path, fs.readFileSync(path).fill(0x5a, 4096))
const logOf = (name) => fs.readFileSync(join(network.folder, 'run', name, 'log'), 'utf8')

async function fails(code, message, args, options = {}) {
  const result = await me.run(args, options)
  assert.equal(result.code, code, result.stderr)
  assert.match(result.stderr, message)
}

test('a damaged index is rebuilt in the same command, even when nobody reads the warning', async () => {
  garble(join(me.home, 'index.db'))
  const { child, done } = me.start(['put', '-', 'v:b'], { input: 'b' })
  child.stderr.destroy()
  assert.equal((await done).code, 0)
  assert.ok(fs.existsSync(join(me.home, 'index.db.damaged')))
  assert.deepEqual(
    (await me.json(['ls', 'v:'])).map(({ path }) => path),
    ['a', 'b'],
  )
})

test('a damaged key file is named with its remedy, and a newer one is left as it is', async () => {
  const options = { env: { STREW_HOME: network.scratch() } }
  const path = join(options.env.STREW_HOME, 'device.key')
  const [, keys] = decode(fs.readFileSync(join(me.home, 'device.key')))
  fs.writeFileSync(path, encode([1, { ...keys, seed: keys.seed.map((byte) => byte ^ 1) }]))
  await fails(6, /device\.key is damaged.*strew recover/s, ['ls', 'v:'], options)
  fs.writeFileSync(path, encode([2, keys]))
  await fails(2, /device\.key has format 2/, ['ls', 'v:'], options)
  const env = { ...options.env, STREW_RECOVERY_CODE: me.recoveryCode }
  await fails(2, /device\.key has format 2/, ['recover', me.invitation], { env })
  same(fs.readFileSync(path), encode([2, keys]))
})

test('an invitation of a newer format is refused by name', async () => {
  const record = encode([2, {}])
  const letters = base32upper.baseEncode(
    Buffer.concat([record, hash('armour checksum', 'invitation', record).subarray(0, 8)]),
  )
  const input = `-----BEGIN STREW INVITATION-----\n${letters}\n-----END STREW INVITATION-----\n`
  const home = network.scratch()
  await fails(2, /the invitation has format 2.*Upgrade/, ['init', '-'], { input, env: { STREW_HOME: home } })
  assert.deepEqual(fs.readdirSync(home), [])
})

test('a full disk is named, keeps the old file, and does the home folder no harm', {
  skip: withoutMounts,
}, async (t) => {
  const disk = network.scratch()
  const mount = 'mount -t tmpfs -o size=2m none "$0" && echo && read _'
  const holder = spawn('unshare', ['-rm', 'sh', '-c', mount, disk], { stdio: ['pipe', 'pipe', 'inherit'] })
  t.after(() => holder.stdin.end())
  await once(holder.stdout, 'data')
  const small = `/proc/${holder.pid}/root${disk}`
  const wrapper = ['nsenter', '--preserve-credentials', '-U', '-m', '-t', `${holder.pid}`]

  fs.writeFileSync(join(small, 'a'), 'old')
  await fails(1, /cannot write to .*: no space left/, ['get', 'v:a', join(disk, 'a')], { wrapper })
  assert.deepEqual([fs.readdirSync(small), fs.readFileSync(join(small, 'a'), 'utf8')], [['a'], 'old'])

  for (const name of ['device.key', 'deposited', 'index.db', 'network.db'])
    fs.writeFileSync(join(small, name), fs.readFileSync(join(me.home, name)))
  const options = { wrapper, env: { STREW_HOME: disk }, input: 'c' }
  assert.throws(() => fs.writeFileSync(join(small, 'filler'), bytes), { code: 'ENOSPC' })
  await fails(1, /cannot use .*\.db: .*Make room/, ['put', '-', 'v:c'], options)
  fs.rmSync(join(small, 'filler'))
  assert.equal((await me.ok(['put', '-', 'v:c'], options)).stderr, '')
  same((await me.ok(['get', 'v:a', '-'], options)).bytes, bytes)
})

test('a file that changes while it is read fails the put, and the stored version stays', async () => {
  const path = join(me.cwd, 'growing')
  fs.writeFileSync(path, randomBytes(8 * MiB))
  const writing = setInterval(() => fs.appendFileSync(path, 'more'), 1)
  await fails(2, /changed while/, ['put', path, 'v:a']).finally(() => clearInterval(writing))
  same((await me.ok(['get', 'v:a', '-'])).bytes, bytes)
})

test('a peer whose folder is of a newer format does not start, and changes neither it nor a piece', async () => {
  await network.stop('storage-2')
  const peer = network.peer('storage-2')
  const path = join(peer.dir, 'storage.db')
  const setFormat = (number) => {
    using database = new DatabaseSync(path)
    const { user_version } = database.prepare('PRAGMA user_version').get()
    database.exec(`PRAGMA user_version = ${number}`)
    return user_version
  }
  const format = setFormat(99)
  const contents = () => [path, ...pieceFiles(peer)].map((file) => hash('file', fs.readFileSync(file)))
  const before = contents()
  await assert.rejects(network.start('storage-2'), /storage\.db has format 99.*Upgrade/)
  assert.deepEqual(contents(), before)
  setFormat(format)
  await network.start('storage-2')
})

test('peers with damaged databases say so, and are rebuilt from the others', async () => {
  // Else the key servers may give the share back before status has looked.
  await me.ok(['vault', 'set', 'v', '--heal', 'off'])
  const databases = { 'storage-1': ['storage'], 'key-1': ['keyserver', 'recovery'], 'auditor-1': ['auditor'] }
  const damage = async ([name, files]) => {
    await network.stop(name)
    for (const file of files) {
      const path = join(network.peer(name).dir, `${file}.db`)
      // Opening and closing it moves the journal's pages into the file.
      {
        using database = new DatabaseSync(path)
        database.exec('PRAGMA user_version')
      }
      garble(path)
    }
    await network.start(name)
    assert.equal(logOf(name).match(/the database is damaged/g)?.length, files.length)
  }
  await Promise.all(Object.entries(databases).map(damage))
  assert.match((await me.json(['status', 'v'])).warnings.join(), /key-1 has lost its share.*strew vault reshare v/)
  await me.ok(['vault', 'reshare', 'v'])

  // Only the auditor can bring this back: no command asks for a repair.
  const [piece] = pieceFiles(network.peer('storage-1')).filter((file) => fs.statSync(file).size > MiB)
  const count = pieceFiles(network.peer('storage-1')).length
  fs.rmSync(piece)
  await eventually(() => assert.ok(pieceFiles(network.peer('storage-1')).length >= count))

  await network.stop('key-2')
  const { invitation, ok } = await network.newcomer()
  await ok(['recover', invitation], { env: { STREW_RECOVERY_CODE: me.recoveryCode } })
  assert.deepEqual((await me.json(['audit', 'v', '--full'])).failed, [])
  same((await ok(['get', 'v:a', '-'])).bytes, bytes)
})
