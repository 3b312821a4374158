import assert from 'node:assert/strict'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { call } from '../../network/rpc.ts'
import { logMethods } from '../../protocol/log/protocol.ts'
import { kind } from '../owner-client/recovery/users.ts'
import { same } from '../support/bytes.ts'
import { LocalNetwork } from '../support/local-network.ts'

test('a key server that lost its promises has no say until the others have decided its new share', async () => {
  await using network = await LocalNetwork.start({ storage: 2, keyservers: 3 })
  const client = network.client()
  const vault = await client.createVault('v', { code: { k: 1, n: 2 }, threshold: { t: 2, m: 3 }, heal: 'off' })
  await vault.put('a', 'kept')
  const { id, dir } = network.peer('key-1')
  await network.stop(id)
  const path = join(dir, 'keyserver.db')
  writeFileSync(path, readFileSync(path).fill(0x5a, 8192))
  await network.start(id)
  {
    // It is dealt a share and fetches the log, and the entry that would end the reshare is lost.
    using _ = network.intercept((sent, next) =>
      sent.method === 'log.accept' ? Promise.reject(new Error('lost')) : next(),
    )
    await assert.rejects(vault.reshare())
  }
  const slot = { vault: vault.info.id, seq: vault.open.log.state.head.seq + 1 }
  const ballot = { round: 9, proposer: '0'.repeat(16) }
  const lost = kind('not-found', /lost its share/)
  await assert.rejects(call(client.session, id, logMethods.prepare, { ...slot, ballot }), lost)
  assert.match((await vault.status()).warnings.join(), /key-1 has lost its share.*loss of 0 more/)

  await vault.reshare()
  await network.stop('key-2')
  await vault.put('b', 'new')
  same(await (await network.client({ like: client }).vault('v')).get('a'), 'kept')
})
