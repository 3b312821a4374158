import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setTimeout as delay } from 'node:timers/promises'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { tcp } from '@libp2p/tcp'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { peerIdOf, userIdOf } from '../../../crypto/ids.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { signAnnouncement } from '../../../network/host/discovery/announcement.ts'
import { greet, receive, send } from '../../../network/host/handshake/handshake.ts'
import { createNode } from '../../../network/host/libp2p/libp2p-node.ts'
import { PolicyStore } from '../../../network/host/policy/policy-store.ts'
import { makeGuestPass } from '../../../network/membership/admission.ts'
import { makeInvitation } from '../../../network/membership/invitation.ts'
import { systemClock } from '../../../platform/clock.ts'
import { testRelease } from '../../support/tpm.ts'
import { ask, eventually, message, newKey, patience, patientClock, testNetwork } from './test-network.ts'

const denied = (reason) => ({ name: 'DeniedError', message: reason })

/** Dials `peer` and plays the handshake by hand. Resolves with what `script` returns, or rejects with the verdict. */
async function byHand(network, peer, identity, papers, script, nonce = systemRandom(32)) {
  const policies = new PolicyStore(network.card.authorityKey)
  policies.adopt(network.firstPolicy)
  const outcome = Promise.withResolvers()
  const node = await createNode({
    identity,
    clock: systemClock,
    async attest({ wire }) {
      await greet(wire, policies, nonce, papers)
        .then(({ hello }) => script(wire, hello))
        .then(outcome.resolve, outcome.reject)
      throw new Error('played')
    },
  })
  const dialled = node.dial(peer.host.addresses()[0], patience()).catch(outcome.reject)
  return outcome.promise.finally(() => dialled.then(() => node.libp2p.stop()))
}

const peerPapers = (identity, certificate) => ({
  kind: 'peer',
  announcement: signAnnouncement(identity, { certificate, addresses: [], freeBytes: 1, issuedAtMs: 1 }).signed,
})

const showing = (proof) => async (wire, hello) => {
  await receive(wire, 'proof')
  send(wire, { type: 'proof', proof: await proof(hello) })
  await receive(wire, 'accept')
}

test('the handshake', async (t) => {
  const network = await testNetwork(t)
  const verifier = await network.peer({ machine: await network.boot() })
  const client = await network.client({ quotaBytes: 77 })

  /** The candidate is refused when it dials, and both sides learn the same reason. */
  async function assertRefused(candidate, reason) {
    await assert.rejects(ask(candidate, verifier), denied(reason))
    await eventually(() => verifier.refused.some(({ id }) => id === candidate.id))
    assert.match(verifier.refused.find(({ id }) => id === candidate.id).reason, reason)
    assert.match(candidate.refusedBy[0].reason, reason)
    assert.ok(!verifier.host.connections().some(({ id }) => id === candidate.id))
  }

  await t.test('accepts a peer in an approved state, and tells services who is calling', async () => {
    const peer = await network.peer()
    assert.equal(await ask(peer, verifier), 'peer hello')
    assert.deepEqual(verifier.accepted, [{ id: peer.id, kind: 'peer', name: peer.name, state: 'A' }])
    await verifier.host.transport.serve('who', async (_, { id, quotaBytes, device }) =>
      message(`${id} ${quotaBytes} ${device.device}`),
    )
    const { head } = await client.host.transport.call(verifier.id, 'who', message(), patience())
    assert.equal(String(head), `${client.id} 77 ${client.id}`)
    await peer.host.stop()
  })

  await t.test('is the only way in: plain Noise is not offered', async () => {
    const plain = await createLibp2p({ transports: [tcp()], connectionEncrypters: [noise()], streamMuxers: [yamux()] })
    await assert.rejects(plain.dial(multiaddr(verifier.host.addresses()[0])), /could not negotiate/)
    await plain.stop()
  })

  await t.test('refuses a peer that gives no quote', async () => {
    const broken = await network.peer({ evidence: () => Promise.reject(new Error('the TPM is gone')) })
    await assertRefused(broken, /gave no quote: the TPM is gone/)
    await broken.host.stop()

    const identity = newKey()
    const skipping = byHand(
      network,
      verifier,
      identity,
      peerPapers(identity, network.certify(identity, network.shared)),
      async (wire) => {
        await receive(wire, 'proof')
        send(wire, { type: 'accept' })
        await receive(wire, 'accept')
      },
    )
    await assert.rejects(skipping, denied(/gave no quote/))
  })

  await t.test('refuses a replayed quote', async () => {
    let first
    const peer = await network.peer({ evidence: (...terms) => (first ??= network.shared.evidence(...terms)) })
    assert.equal(await ask(peer, verifier), 'peer hello')
    await network.restart(peer)
    await assertRefused(peer, /answers another challenge/)
    await peer.host.stop()
  })

  await t.test('refuses a fresh quote that was forwarded from another connection', async () => {
    const honest = await network.peer()
    // The forwarder has the honest peer's key but not its TPM. As a client, it passes on the verifier's own nonce.
    const { identity, credentials } = honest.options
    const device = newKey()
    const fetchProof = ({ nonce }) =>
      byHand(
        network,
        honest,
        device,
        network.clientCredentials(device),
        async (wire) => (await receive(wire, 'proof')).proof,
        nonce,
      )
    const forwarded = byHand(
      network,
      verifier,
      identity,
      peerPapers(identity, credentials.certificate),
      showing(fetchProof),
    )
    await assert.rejects(forwarded, denied(/answers another challenge/))
    await honest.host.stop()
  })

  await t.test('refuses an unapproved PCR, in either direction, and the directory says why', async () => {
    const peer = await network.peer({ machine: await network.boot('B') })
    const reason = /PCR 15 is not in an approved state: event 1 \(strew B/
    await assertRefused(peer, reason)
    await assert.rejects(ask(client, peer), denied(reason))
    assert.equal(client.host.directory.known(peer.id).state, 'refused')
    assert.match(client.host.directory.known(peer.id).reason, reason)
    await peer.host.stop()
  })

  await t.test('refuses a log that does not replay', async () => {
    const peer = await network.peer({
      evidence: async (...terms) => ({ ...(await network.shared.evidence(...terms)), releaseLog: [testRelease('B')] }),
    })
    await assertRefused(peer, /release log does not replay/)
    await peer.host.stop()
  })

  await t.test("refuses a quote from another TPM than the certificate's", async () => {
    const peer = await network.peer({ evidence: verifier.machine.evidence })
    await assertRefused(peer, /attestation key did not make it/)
    await peer.host.stop()
  })

  await t.test('lets nobody join with bad papers, and refuses them before it troubles the TPM', async () => {
    const [key, other, user] = [newKey(), newKey(), newKey()]
    const certify = (identity, fields, signer) => network.certify(identity, network.shared, fields, signer)
    const foreign = (await testNetwork(t)).clientCredentials(key)
    const stolen = {
      ...network.clientCredentials(other),
      deviceCertificate: network.clientCredentials(key, user).deviceCertificate,
    }
    const cases = [
      [peerPapers(key, certify(key, {}, other)), /the certificate is from another authority/],
      [peerPapers(key, certify(key, { expiresAtMs: 1000 })), /expired at 1970/],
      [peerPapers(other, certify(other)), /is for another key/],
      [peerPapers(key, certify(key, { roles: [] })), /gives it no peer's role/],
      [peerPapers(other, certify(key)), /announcement does not carry the right signature/],
      [foreign, /the admission is from another authority/],
      [network.clientCredentials(other), /device certificate is for another key/],
      [stolen, /belongs to another user/],
      [{ kind: 'stranger' }, /showed no papers/],
    ]
    const quotes = verifier.machine.quotes
    for (const [papers, reason] of cases) {
      await assert.rejects(
        byHand(network, verifier, key, papers, (wire) => receive(wire, 'proof')),
        denied(reason),
      )
    }
    assert.equal(verifier.machine.quotes, quotes)
  })

  await t.test('refuses a host of another network', async () => {
    const other = await testNetwork(t)
    other.card.bootstrap.push(...verifier.host.addresses())
    await assert.rejects(ask(await other.client(), verifier), denied(/from another authority/))
  })

  await t.test('admits guests with the public part of an invitation, or with a pass', async () => {
    const terms = { network: network.card, authorityAddresses: [] }
    const { token } = makeInvitation(network.authority, { ...terms, expiresAtMs: 1 }, systemRandom)
    assert.equal(await ask(await network.guest({ token }), verifier), 'guest hello')
    const { identity, credentials } = client.options
    assert.equal(
      await ask(await network.guest({ pass: makeGuestPass(identity, credentials) }), verifier),
      'guest hello',
    )

    const forged = makeInvitation(newKey(), terms, systemRandom).token
    await assertRefused(await network.guest({ token: forged }), /invitation is from another authority/)
    await assertRefused(await network.guest({ pass: makeGuestPass(newKey(), credentials) }), /right signature/)
    await assertRefused(await network.guest({ pass: makeGuestPass(identity, credentials, 1) }), /pass expired/)
  })

  await t.test('refuses revoked peers and users, and the guests of a revoked user', async () => {
    const [identity, userKey] = [newKey(), newKey()]
    verifier.host.adoptPolicy(
      network.nextPolicy({ revokedPeers: [peerIdOf(identity.publicKey)], revokedUsers: [userIdOf(userKey.publicKey)] }),
    )
    const peer = await network.peer({ identity })
    await assertRefused(peer, /certificate of peer-\d+ is revoked/)
    const revoked = await network.client({ userKey })
    await assertRefused(revoked, /user-\w+ is revoked/)
    await assert.rejects(revoked.host.directory.ready('storage', 1), denied(/is revoked/))
    const pass = makeGuestPass(revoked.options.identity, revoked.options.credentials)
    await assertRefused(await network.guest({ pass }), /is revoked/)
    await peer.host.stop()
  })

  await t.test('asks clients for a quote when the policy says so', async () => {
    verifier.host.adoptPolicy(network.nextPolicy({ clients: 'attested' }))
    await assertRefused(await network.client(), /asks clients for a quote/)
    const attested = async (machine) => {
      const identity = newKey()
      const certificate = network.certify(identity, machine, { roles: [] })
      return network.client({ identity, attester: { certificate, evidence: machine.evidence } })
    }
    assert.equal(await ask(await attested(network.shared), verifier), 'client hello')
    await assertRefused(await attested(await network.boot('B')), /PCR 15 is not in an approved state/)
  })

  await t.test('refuses a software TPM when the policy allows none', async () => {
    const strict = await network.client({ policy: network.nextPolicy({ clients: 'admitted', softwareTpms: false }) })
    await assert.rejects(ask(strict, verifier), denied(/has a software TPM/))
  })
})

test('100 simultaneous handshakes share a handful of quotes from a slow TPM', async (t) => {
  const network = await testNetwork(t)
  // A busy machine would spread the arrivals over many quotes, so the TPM waits until each has drawn its nonce.
  let nonces = 0
  const peer = await network.peer({
    clock: patientClock,
    random(length) {
      if (length === 32) nonces++
      return systemRandom(length)
    },
    async evidence(...terms) {
      await eventually(() => nonces >= 100)
      await delay(300)
      return network.shared.evidence(...terms)
    },
  })
  const clients = await Promise.all(Array.from({ length: 100 }, () => network.client({ clock: patientClock })))
  const answers = await Promise.all(clients.map((client) => ask(client, peer)))
  assert.deepEqual(answers, Array(100).fill('client hello'))
  assert.ok(network.shared.quotes <= 5, `${network.shared.quotes} quotes`)
})
