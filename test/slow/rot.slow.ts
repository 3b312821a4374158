import assert from 'node:assert/strict'
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { test } from 'node:test'
import { Dice } from '../../simulations/experiments/dice.ts'
import { filledColumns, rotCell } from '../../simulations/faults/rot.ts'
import { pieceFiles } from '../support/bytes.ts'
import { text, write } from '../support/forks.ts'
import { LocalNetwork } from '../support/local-network.ts'

const dayMs = 86_400_000
const files = { a: 'new', b: 'bee', 'folder/c': 'sea' }

async function filledVault(t) {
  const network = await LocalNetwork.start({ storage: 3, keyservers: 3 })
  t.after(() => network[Symbol.asyncDispose]())
  const owner = network.client()
  const vault = await owner.createVault('docs', {
    code: { k: 2, n: 3 },
    threshold: { t: 2, m: 3 },
    keepMs: dayMs,
    heal: 'off',
  })
  await write(vault, 'a', 'old')
  for (const [path, content] of Object.entries(files)) await write(vault, path, content)
  return { network, owner, vault }
}

async function assertWhole(vault, message) {
  const listed = await Array.fromAsync(vault.list(), ({ path }) => path)
  assert.deepEqual(listed, Object.keys(files), message)
  for (const [path, content] of Object.entries(files)) assert.equal(await text(vault, path), content, message)
}

function columnsOf(file) {
  using database = new DatabaseSync(file)
  return filledColumns(database)
}

function rot(file, column) {
  using database = new DatabaseSync(file, { timeout: 5000 })
  rotCell(database, new Dice('rot', ...column), column)
}

test('prune frees no current file, whatever the index says that it uses', async (t) => {
  const { network, owner, vault } = await filledVault(t)
  const count = () => pieceFiles(network.peer('storage-1'), vault.id).length
  const before = count()
  {
    // As a bit that flipped before its row's sum was made.
    using index = new DatabaseSync(join(owner.home, 'index.db'))
    index.exec('DELETE FROM uses; DELETE FROM tallies')
  }
  for (let round = 0; round < 3; round++) {
    await vault.prune()
    network.aheadMs += 8 * dayMs
  }
  await assertWhole(await network.client({ like: owner }).vault('docs'))
  assert.equal(count(), before - 1)
})

test('a flipped bit in any column of the index changes no answer', async (t) => {
  const { network, owner } = await filledVault(t)
  await owner.close()
  const columns = columnsOf(join(owner.home, 'index.db'))
  assert.ok(columns.length > 30)
  for (const column of columns) {
    const home = network.scratch()
    cpSync(owner.home, home, { recursive: true })
    rot(join(home, 'index.db'), column)
    const device = network.client({ like: owner, home })
    await assertWhole(await device.vault('docs'), column.join('.'))
    await device.close()
  }
})

test('a checkpoint carries no rot from the index that it was made from', async (t) => {
  const { network, owner, vault } = await filledVault(t)
  for (const column of ['path', 'file', 'catalog']) {
    rot(join(owner.home, 'index.db'), ['versions', column])
    await vault.open.checkpoints.write()
    const fresh = await network.client({ like: owner }).vault('docs')
    assert.ok(fresh.open.log.restsOnCheckpoint)
    await assertWhole(fresh, column)
  }
})

test("a flipped bit in any column of a key server's log is mended from the others", async (t) => {
  const { network, owner, vault } = await filledVault(t)
  const file = join(network.peer('key-1').dir, 'keyserver.db')
  for (const column of columnsOf(file).filter(([table]) => table !== 'shares')) {
    await network.stop('key-1')
    rot(file, column)
    await network.start('key-1')
    await write(vault, 'b', files.b)
    await network.stop('key-2')
    await assertWhole(await network.client({ like: owner }).vault('docs'), column.join('.'))
    await write(vault, 'b', files.b)
    await network.start('key-2')
  }
})

test("a flipped bit in any column of a storage peer's database frees no piece and blames nobody", async (t) => {
  const { network, owner, vault } = await filledVault(t)
  const peer = network.peer('storage-1')
  const file = join(peer.dir, 'storage.db')
  await vault.audit({ full: true })
  const pieces = pieceFiles(peer).sort()
  for (const column of columnsOf(file)) {
    await network.stop(peer.name)
    rot(file, column)
    await network.start(peer.name)
    network.aheadMs += dayMs
    assert.deepEqual((await vault.audit({ full: true })).failed, [], column.join('.'))
    assert.deepEqual(pieceFiles(peer).sort(), pieces, column.join('.'))
  }
  await network.stop('storage-2')
  await assertWhole(await network.client({ like: owner }).vault('docs'))
})

test('a read that races a repack finds the data where it now is', async (t) => {
  const { network, owner } = await filledVault(t)
  const vault = await owner.createVault('packed', { code: { k: 2, n: 3 }, threshold: { t: 2, m: 3 }, keepMs: 0 })
  await Promise.all([write(vault, 'small', 'small'), vault.put('large', new Dice('large').random(100_000))])
  await vault.delete('large')
  const reader = network.client({ rootKey: owner.rootKey })
  const theirs = await reader.vault('packed')
  const seen = await theirs.stat('small')
  let pruning
  using _ = network.intercept(async (call, next) => {
    if (call.from === reader.device && call.method === 'pieces.read') {
      pruning ??= vault.prune()
      await pruning
    }
    return next()
  })
  assert.equal(await text(theirs, 'small'), 'small')
  assert.ok((await pruning).repackedBytes > 0)
  assert.equal(await text(theirs, seen), 'small')
})
