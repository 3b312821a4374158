import assert from 'node:assert/strict'
import { test } from 'node:test'
import { encodeRecord } from '../../../crypto/record.ts'
import { readingMethods } from '../../../network/membership/lapse.ts'
import { alive } from '../../../network/rpc.ts'
import { codewordMethods, keyMethods } from '../../../protocol/keys/protocol.ts'
import { checkpointMethod } from '../../../protocol/log/checkpoints.ts'
import { logMethods } from '../../../protocol/log/protocol.ts'
import { witnessMethods } from '../../../protocol/log/witnesses.ts'
import { pieceMethods } from '../../../protocol/pieces/protocol.ts'
import { accountMethods, escrowMethods } from '../../../protocol/recovery/protocol.ts'
import { echo, eventually, patience, testNetwork } from './test-network.ts'

const expired = { fields: { expiresAtMs: 1000 } }
const lenient = { acceptsExpired: () => true }

async function peerOf(network, options) {
  const peer = await network.peer(options)
  for (const service of ['codewords', 'pieces']) await peer.host.transport.serve(service, echo)
  return peer
}

function call(from, to, name) {
  const [service, method] = name.split('.')
  return from.host.transport.call(to.id, service, { head: encodeRecord({ method, request: {} }), body: [] }, patience())
}

test('every method that an expired certificate serves for is one that exists', () => {
  const tables = [logMethods, keyMethods, codewordMethods, pieceMethods, accountMethods, escrowMethods, witnessMethods]
  const names = [alive, checkpointMethod, ...tables.flatMap(Object.values)].map((m) => `${m.service}.${m.name}`)
  for (const name of readingMethods.member) assert.ok(names.includes(name), name)
})

test('a client reads from an expired peer only when told to, and then writes nothing to it', async (t) => {
  const network = await testNetwork(t)
  const peer = await peerOf(network, expired)
  await assert.rejects(call(await network.client(), peer, 'pieces.read'), /expired at 1970/)
  const reader = await network.client(lenient)
  await call(reader, peer, 'pieces.read')
  assert.equal(reader.host.directory.known(peer.id).state, 'ready')
  await assert.rejects(call(reader, peer, 'pieces.write'), { kind: 'denied', message: /only for reading/ })
})

test('an expired peer gets from an overdue one only what a read needs, and all again once it has renewed', async (t) => {
  const network = await testNetwork(t)
  const overdue = await peerOf(network, lenient)
  const strict = await peerOf(network, {})
  const lapsed = await peerOf(network, { ...expired, ...lenient })
  await assert.rejects(call(lapsed, strict, 'codewords.fetch'), /expired at 1970/)
  for (const [from, to] of [
    [lapsed, overdue],
    [overdue, lapsed],
  ]) {
    await call(from, to, 'codewords.fetch')
    for (const name of ['codewords.keep', 'pieces.read']) await assert.rejects(call(from, to, name), /only for reading/)
  }
  assert.equal(overdue.host.directory.known(lapsed.id).state, 'refused')

  lapsed.host.renewCertificate(network.certify(lapsed.options.identity, network.shared))
  await eventually(() => overdue.host.directory.known(lapsed.id).state === 'ready')
  await call(lapsed, overdue, 'codewords.keep')
})

test('quotes and revocations count where expiry does not', async (t) => {
  const network = await testNetwork(t)
  const machine = await network.boot()
  const sound = await peerOf(network, { ...expired, ...lenient })
  const [tampered, revoked] = await network.peers(2, (at) => ({ ...expired, ...lenient, ...(at === 0 && { machine }) }))
  await machine.tamper()
  const policy = network.nextPolicy({ revokedPeers: [revoked.id] })
  const reader = await network.client({ ...lenient, policy })
  await call(reader, sound, 'pieces.read')
  await assert.rejects(call(reader, tampered, 'pieces.read'), /PCR/)
  await assert.rejects(call(reader, revoked, 'pieces.read'), /revoked/)
})
