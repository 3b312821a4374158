import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { mkdtempDisposableSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { call } from '../../network/rpc.ts'
import { openDatabase } from '../../node/storage/database.ts'
import { PieceRows } from '../../node/storage/piece-rows.ts'
import { systemDisk } from '../../platform/disk.ts'
import { auditMethods } from '../../protocol/audit/protocol.ts'
import { addressOf } from '../../protocol/log/protocol.ts'
import { pieceMethods } from '../../protocol/pieces/protocol.ts'
import { flipBit } from '../support/audit-scene.ts'
import { same } from '../support/bytes.ts'
import { LocalNetwork } from '../support/local-network.ts'
import { backUp, behindBack, filesIn, fillableDisks } from '../support/peer-disks.ts'

const random = seededRandom('inventory')
const alone = { code: { k: 1, n: 1 }, threshold: { t: 1, m: 1 } }
const nothingAmiss = { damaged: [], lost: [], codewords: [] }

async function lacks(owner, vault, peer) {
  const address = addressOf(vault.open.log.state)
  const { damaged, inventory } = await call(owner.session, peer.id, auditMethods.holdings, address)
  await call(owner.session, peer.id, pieceMethods.refresh, address)
  return { damaged, lost: inventory.lost, codewords: inventory.codewords }
}

const readAnew = async (network, owner, path) => (await network.client({ like: owner }).vault('v')).get(path)

test('pieces and codewords survive a storage.db that is lost or old', async () => {
  await using network = await LocalNetwork.start({ storage: 1, keyservers: 1 })
  const peer = network.peer('storage-1')
  const owner = network.client()
  const vault = await owner.createVault('v', alone)
  await vault.put('a', 'first')
  const restore = await backUp(network, peer.name, 'storage.db')
  await vault.put('b', 'second')
  await vault.reshare()
  const lose = async () => {
    await network.stop(peer.name)
    rmSync(join(peer.dir, 'storage.db'))
    await network.start(peer.name)
  }
  for (const accident of [restore, lose]) {
    await accident()
    same(await readAnew(network, owner, 'b'), 'second')
    assert.deepEqual(await lacks(owner, vault, peer), nothingAmiss)
    assert.equal(filesIn(peer, 'pieces').length, 2)
  }
})

test('a restored peer says what it lacks, even of a vault that it has never heard of, and repair brings it back', async () => {
  await using network = await LocalNetwork.start({ storage: 2, keyservers: 1 })
  const peer = network.peer('storage-1')
  const owner = network.client()
  const restoreEmpty = await backUp(network, peer.name)
  const vault = await owner.createVault('v', { ...alone, code: { k: 1, n: 2 } })
  const put = async (path) => (await vault.put(path, path)).content[0].segment
  const first = await put('a')
  const restore = await backUp(network, peer.name)
  const second = await put('b')

  await restore()
  flipBit(filesIn(peer, 'codewords')[0], -1)
  const codewords = [{ epoch: 1, flaw: 'damaged' }]
  assert.deepEqual(await lacks(owner, vault, peer), { damaged: [second], lost: [second], codewords })
  await restoreEmpty()
  const all = [first, second].sort()
  assert.deepEqual(await lacks(owner, vault, peer), {
    damaged: all,
    lost: all,
    codewords: [{ epoch: 1, flaw: 'lost' }],
  })
  assert.ok(peer.events.some(({ event, pieces }) => event === 'it lacks what the log gives it' && pieces === 2))
  assert.equal((await vault.repair()).repaired.length, 3)
  assert.deepEqual(await lacks(owner, vault, peer), nothingAmiss)
})

test("rot in any column of a piece's row neither frees the piece nor hides it", async () => {
  await using network = await LocalNetwork.start({ storage: 1, keyservers: 1 })
  const peer = network.peer('storage-1')
  const owner = network.client()
  const vault = await owner.createVault('v', alone)
  await vault.put('a', 'text')
  const files = filesIn(peer, 'pieces')
  for (const rot of [
    "fate = 'doomed'",
    "fate = 'doomed', sum = row_sum(point, epoch, k, size, revision, bytes, stored_ms, damaged, vault, segment, root, payer, 'doomed')",
    "fate = 'unlogged', stored_ms = 0",
    'point = point + 1',
    `segment = '${'0'.repeat(32)}'`,
    "vault = 'f' || vault",
    'root = flip(root)',
    'size = 1 << 62',
    'damaged = 1',
  ]) {
    behindBack(peer, `UPDATE OR REPLACE pieces SET ${rot}`)
    assert.deepEqual(await lacks(owner, vault, peer), nothingAmiss, rot)
    same(await vault.get('a'), 'text')
    assert.deepEqual(filesIn(peer, 'pieces'), files, rot)
  }
})

test('the rows of a storage.db of format 1 all count as sound once it is migrated', async () => {
  using folder = mkdtempDisposableSync(join(tmpdir(), 'strew-format-1-'))
  execFileSync('tar', ['xzf', join(import.meta.dirname, '../released/format-1.tar.gz'), '-C', folder.path])
  const dir = join(folder.path, 'peers/storage-1')
  const count = () => {
    using old = new DatabaseSync(join(dir, 'storage.db'))
    return old.prepare('SELECT count(*) AS n FROM pieces').get().n
  }
  const before = count()
  const database = await openDatabase({ disk: systemDisk(dir) })
  assert.deepEqual([before > 0, new PieceRows(database).page(undefined, 1000).length], [true, before])
  database.close()
})

test('a full storage peer starts, serves and says that it is full, and so does the warning of a writer', async () => {
  await using network = new LocalNetwork()
  const disks = fillableDisks(network)
  for (const role of ['storage', 'storage', 'storage', 'keyserver']) await network.add(role)
  const peer = network.peer('storage-1')
  const owner = network.client()
  const vault = await owner.createVault('v', { ...alone, code: { k: 1, n: 3 } })
  await vault.put('a', 'text')
  disks.fill([peer])
  await network.stop(peer.name)
  await network.start(peer.name)
  assert.match(peer.problems.get('full'), /^it is full.*Make room/)

  const writer = network.client({ like: owner })
  await (await writer.vault('v')).put('b', random(100))
  assert.match(JSON.stringify(writer.warnings), /stored on 2 of 3 peers.*storage-1 .*it is full/)
  await network.stop('storage-2', 'storage-3')
  same(await readAnew(network, owner, 'a'), 'text')
})
