import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { after, before, test } from 'node:test'
import { promisify } from 'node:util'
import { userIdOf } from '../../crypto/ids.ts'
import { systemRandom } from '../../crypto/random.ts'
import * as limits from '../../protocol/limits.ts'
import { entryRecord } from '../../protocol/log/entry.ts'
import { applyEntry } from '../../protocol/log/rules.ts'
import { kind } from '../owner-client/recovery/users.ts'
import { LocalNetwork } from '../support/local-network.ts'

const tiny = { code: { k: 1, n: 1 }, threshold: { t: 1, m: 1 } }
let network, client, vault, file

before(async () => {
  network = await LocalNetwork.start({ storage: 1, keyservers: 1 })
  client = network.client()
  vault = await client.createVault('v', tiny)
  file = await vault.put('a', 'x')
})
after(() => network[Symbol.asyncDispose]())

test('the costliest inputs are all refused within 128 MiB of heap and 20 s of processor time', async () => {
  const capped = 'ulimit -t 20 && exec "$0" --max-old-space-size=128 "$1"'
  await promisify(execFile)('sh', ['-c', capped, process.execPath, join(import.meta.dirname, 'worst-cases.ts')])
})

test("the log's rules take an entry at each limit, and refuse one past it", async () => {
  const { state } = vault.open.log
  const { identity, certificate, ledger } = client.session
  const apply = (action, changes = {}, secret = undefined) => {
    const { seq, hash: previous, timeMs, author, proposer } = state.head
    const body = { seq: seq + 1, previous, timeMs, author, proposer, certificate, actions: [action] }
    const entry = { signed: entryRecord.sign(identity, body), secret }
    return applyEntry({ ...state, ...changes }, (id) => ledger.segment(state.id, id), entry)
  }
  const reader = () => ({ user: userIdOf(systemRandom(32)), role: 'reader' })
  const { action: epoch } = await vault.open.epochs.prepare(state)
  const cases = [
    [
      limits.maxMembers,
      /at most 1000 members/,
      (n) => apply({ type: 'member', ...reader() }, { members: Array.from({ length: n - 2 }, reader) }),
    ],
    [limits.maxEpochs, /after 1000 epochs/, (n) => apply(epoch, { epochs: Array(n - 1).fill(state.epochs[0]) })],
    [
      limits.maxLeaseMs,
      /at most 30 days/,
      (leaseMs) => apply({ type: 'renew', segments: [file.content[0].segment], leaseMs }),
    ],
  ]
  for (const [limit, message, attempt] of cases) {
    attempt(limit)
    assert.throws(() => attempt(limit + 1), { message })
  }
  assert.throws(() => apply({ type: 'remove' }, {}, Buffer.alloc(limits.maxEntryBytes)), /at most 10485760 bytes/)
})

test('a file past a limit is refused by name, before any of it is read', async () => {
  const sparse = join(network.scratch(), 'sparse')
  writeFileSync(sparse, '')
  truncateSync(sparse, limits.maxFileBytes + 1)
  await assert.rejects(vault.upload(sparse, 'b'), /over the limit of 1.0 TiB/)
  await assert.rejects(
    vault.put('b', '', { attributes: { metadata: { a: 'x'.repeat(2 ** 14) } } }),
    kind('invalid', /16384 bytes/),
  )
  await assert.rejects(vault.link('b', Array(200_001).fill(file.content[0])), kind('invalid', /200000 extents/))
  await assert.rejects(client.createVault('x'.repeat(256), tiny), kind('invalid', /255 bytes/))
  await assert.rejects(client.createVault('w', { ...tiny, code: { k: 1, n: 129 } }), kind('invalid', /128/))
  await assert.rejects(client.createVault('w', { ...tiny, threshold: { t: 9, m: 16 } }), kind('invalid', /15/))
})

test('a vault with a million files takes no more, and its files can still change', async () => {
  client.session.database.run('UPDATE catalogs SET files = ?', limits.maxVaultFiles - 1)
  await vault.put('last', '')
  await assert.rejects(vault.put('more', ''), kind('invalid', /at most 1,000,000 files/))
  await vault.put('a', 'changed')
})

test('a key server takes no more vaults from a user who owns a thousand', async () => {
  {
    using database = new DatabaseSync(join(network.peer('key-1').dir, 'keyserver.db'))
    const insert = database.prepare('INSERT INTO parties VALUES (?, ?, 1)')
    database.exec('BEGIN')
    for (let owned = 1; owned < limits.maxOwnedVaults; owned++) insert.run(client.user, `vault ${owned}`)
    database.exec('COMMIT')
  }
  await assert.rejects(client.createVault('w', tiny), kind('invalid', /owns at most 1000 vaults/))
})
