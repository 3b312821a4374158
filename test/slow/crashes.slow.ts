import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { join } from 'node:path'
import { after, before, test } from 'node:test'
import { setTimeout as pause } from 'node:timers/promises'
import { MiB, pieceFiles, same } from '../support/bytes.ts'
import { startDevnet } from '../support/devnet.ts'

let network, me

before(async () => {
  network = await startDevnet({ auditors: 0 })
  me = await network.user()
  await me.ok(['vault', 'create', 'v'])
})
after(() => network.close())

const pieceCount = () => network.status().peers.flatMap((peer) => pieceFiles(peer)).length

/** Starts a put of new bytes over `v:a`, and returns once some of its pieces are on disk. */
async function startPut(pieces) {
  const bytes = randomBytes(40 * MiB)
  fs.writeFileSync(join(me.cwd, 'new'), bytes)
  const before = pieceCount()
  const put = me.start(['put', 'new', 'v:a'])
  while (pieceCount() < before + pieces && put.child.exitCode === null) await pause(5)
  return { bytes, ...put }
}

const current = async () => (await me.ok(['get', 'v:a', '-'])).bytes

test('killing the client in the middle of a write leaves the old version or the new', async () => {
  await me.ok(['put', '-', 'v:a'], { input: 'old' })
  let old = Buffer.from('old')
  for (const pieces of [1, 12, 24]) {
    const { bytes, child, done } = await startPut(pieces)
    child.kill('SIGKILL')
    const acknowledged = (await done).code === 0
    const found = await current()
    assert.ok(found.equals(bytes) || (!acknowledged && found.equals(old)))
    old = found
  }
})

test('a write outlives a power cut to two storage peers and two key servers in its middle', async () => {
  const { bytes, done } = await startPut(2)
  const names = ['storage-1', 'storage-2', 'key-1', 'key-2']
  await Promise.all(names.map((name) => network.stop(name)))
  const { code, stderr } = await done
  assert.equal(code, 0, stderr)
  assert.match(stderr, /stored on 6 of 8 peers/)
  same(await current(), bytes)
  await network.up()
})

test('all that was acknowledged is there after a power cut to the whole network', async () => {
  const acknowledged = await current()
  const { bytes, done } = await startPut(6)
  await network.down('SIGKILL')
  const { code, stderr } = await done
  assert.ok(code === 5 || code === 0, stderr)
  await network.up()
  const found = await current()
  assert.ok(found.equals(bytes) || (code !== 0 && found.equals(acknowledged)))
})

test('a get that is interrupted, or runs out of room or reader, ends cleanly and leaves no partial file', async () => {
  const folder = network.scratch()
  const get = me.start(['get', 'v:a', join(folder, 'a')])
  while (fs.readdirSync(folder).length === 0) await pause(2)
  get.child.kill('SIGINT')
  assert.deepEqual([(await get.done).code, fs.readdirSync(folder)], [130, []])

  const full = await me.run(['get', 'v:a', '/dev/full'])
  assert.equal(full.code, 1)
  assert.match(full.stderr, /cannot write to \/dev\/full: no space left/)

  const piped = me.start(['get', 'v:a', '-'])
  piped.child.stdout.once('data', () => piped.child.stdout.destroy())
  const { code, stderr } = await piped.done
  assert.deepEqual([code, stderr], [0, ''])
})

test('several commands at once on one home folder all take effect', async () => {
  await Promise.all([1, 2, 3, 4].map((i) => me.ok(['put', '-', `v:together/${i}`], { input: `file ${i}` })))
  assert.equal((await me.json(['ls', 'v:together'])).length, 4)
})
