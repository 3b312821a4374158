import assert from 'node:assert/strict'
import { test } from 'node:test'
import { userIdOf } from '../../../crypto/ids.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { fetchPolicy } from '../../../network/host/policy/fetch-policy.ts'
import { storedPolicy } from '../../../network/host/policy/policy-store.ts'
import { signPolicy } from '../../../network/membership/policy.ts'
import { systemClock } from '../../../platform/clock.ts'
import { ask, eventually, hastyClock, message, newKey, patience, testNetwork } from './test-network.ts'

const linked = (a, b) => a.host.connections().some(({ id }) => id === b.id)
const attestEvery = (attestEveryMs) => ({
  timings: { auditEveryMs: 1e9, repairGraceMs: 1e9, uploadLeaseMs: 1e9, attestEveryMs },
})

/** A call that the peer never answers, and the signal that its handler got. */
async function hangingCall(from, to) {
  const handling = Promise.withResolvers()
  await to.host.transport.serve('hang', (_request, _caller, signal) => new Promise(() => handling.resolve(signal)))
  const outcome = from.host.transport.call(to.id, 'hang', message(), patience()).catch((error) => error)
  return { outcome, signal: await handling.promise }
}

test('a live peer whose PCR changes is cut off on the timer, in the middle of a call', async (t) => {
  const network = await testNetwork(t, { policy: attestEvery(200) })
  const honest = await network.peer()
  const tampered = await network.peer({ machine: await network.boot() })
  const client = await network.client()
  await ask(client, tampered)
  const { outcome, signal } = await hangingCall(tampered, honest)

  await tampered.machine.tamper()
  const error = await outcome
  assert.equal(error.name, 'DeniedError')
  assert.match(error.message, /it refused this host: PCR 15 is not in an approved state/)
  assert.ok(signal.aborted)
  await eventually(() => !linked(honest, tampered) && !linked(client, tampered))
  for (const { host } of [honest, client]) {
    assert.match(host.directory.known(tampered.id).reason, /^PCR 15 is not in an approved state/)
    assert.deepEqual(
      (await host.directory.ready('storage', 1)).map(({ id }) => id),
      [honest.id],
    )
  }
})

test('a revocation spreads from one peer and cuts off live peers and users', async (t) => {
  const network = await testNetwork(t)
  const [first, second, revoked] = await network.peers(3)
  const userKey = newKey()
  const [client, barred] = [await network.client(), await network.client({ userKey })]
  await ask(client, revoked)
  await ask(client, second)
  const { outcome } = await hangingCall(barred, second)

  first.host.adoptPolicy(
    network.nextPolicy({ revokedPeers: [revoked.id], revokedUsers: [userIdOf(userKey.publicKey)] }),
  )
  assert.equal(linked(first, revoked), false)
  assert.match((await outcome).message, /it refused this host: user-\w+ is revoked/)
  await eventually(() => !linked(second, revoked) && !linked(client, revoked))
  await assert.rejects(ask(client, revoked), { name: 'DeniedError', message: /is revoked/ })
  assert.equal(await ask(client, second), 'client hello')
})

test('a rolling upgrade raises no alarm, and a peer left on the retired state is named', async (t) => {
  const network = await testNetwork(t)
  const [first, left] = await network.peers(2)
  const both = network.nextPolicy({ states: [network.approve('A'), network.approve('B')] })
  // The newcomer brings the approval that the others have not heard of.
  const upgraded = await network.peer({ machine: await network.boot('B'), policy: both })
  assert.equal(await ask(upgraded, first), 'peer hello')
  assert.equal(await ask(upgraded, left), 'peer hello')
  assert.deepEqual(
    [first, left, upgraded].flatMap(({ refused }) => refused),
    [],
  )

  upgraded.host.adoptPolicy(network.nextPolicy({ states: [network.approve('B')] }))
  await eventually(() => upgraded.refused.some(({ name }) => name === left.name))
  assert.match(upgraded.host.directory.known(left.id).reason, /event 1 \(strew A/)
  assert.equal(left.host.policy().number, 3)
})

test('a policy never goes backwards, reaches a peer that was away, and is kept on disk', async (t) => {
  const network = await testNetwork(t)
  const [first, away] = await network.peers(2, () => ({ disk: network.disk() }))
  await away.host.stop()
  const [second, third] = [network.nextPolicy(), network.nextPolicy()]
  const seen = []
  first.host.events.on('policy', ({ number }) => seen.push(number))
  assert.deepEqual([third, second, third].map(first.host.adoptPolicy), [true, false, false])
  assert.deepEqual(seen, [3])
  const forged = signPolicy(newKey(), { ...first.host.policy(), number: 9 })
  assert.throws(() => first.host.adoptPolicy(forged), /policy is from another authority/)

  await network.restart(away)
  assert.equal(away.host.policy().number, 3)
  await first.host.stop()
  await network.restart(away)
  assert.equal(away.host.policy().number, 3)
  assert.deepEqual(
    Buffer.from(storedPolicy(away.options.disk, network.card.authorityKey).body),
    Buffer.from(third.body),
  )
})

test('a throwaway identity fetches the policy, or delivers one of megabytes, with no TPM work', async (t) => {
  const network = await testNetwork(t)
  const peer = await network.peer()
  const request = { network: network.card, clock: systemClock, random: systemRandom }
  assert.equal((await fetchPolicy(request)).policy.number, 1)

  const offer = network.nextPolicy({ vendorRoots: Array.from({ length: 400 }, () => systemRandom(8000)) })
  assert.equal((await fetchPolicy({ ...request, offer })).reached, 1)
  assert.equal(peer.host.policy().number, 2)
  assert.deepEqual([network.shared.quotes, peer.refused], [0, []])
  assert.equal((await network.client({ policy: undefined })).host.policy().number, 2)

  await peer.host.stop()
  await assert.rejects(fetchPolicy(request), { name: 'UnavailableError', message: /connection refused/ })
})

test("a client does not trust a peer by a policy older than its invitation's", async (t) => {
  const network = await testNetwork(t)
  const peer = await network.peer()
  const client = await network.client({ network: { ...network.card, policyNumber: 2 } })
  await assert.rejects(ask(client, peer), /policy 2 has been issued/)
  peer.host.adoptPolicy(network.nextPolicy())
  assert.equal(await ask(client, peer), 'client hello')
})

test('a certificate that expires ends its connections, unless it was renewed', async (t) => {
  const network = await testNetwork(t, { policy: attestEvery(60_000) })
  const clock = hastyClock()
  const verifier = await network.peer({ clock })
  const [renewed, lapsed] = await network.peers(2, () => ({ fields: { expiresAtMs: Date.now() + 600_000 } }))
  assert.throws(() => renewed.host.renewCertificate(lapsed.options.credentials.certificate), /for another key/)
  renewed.host.renewCertificate(network.certify(renewed.options.identity, network.shared))
  await ask(renewed, verifier)

  clock.skip(700_000)
  await eventually(() => !linked(verifier, lapsed))
  assert.match(verifier.refused[0].reason, /expired at/)
  await verifier.host.directory.survey()
  assert.equal(verifier.host.directory.known(renewed.id).state, 'ready')
  assert.ok(verifier.refused.every(({ id }) => id === lapsed.id))
})
