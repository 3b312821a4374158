import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as delay } from 'node:timers/promises'
import { ApprovalKey } from '../../../crypto/attestation/approval.ts'
import { releasePcr } from '../../../crypto/attestation/evidence.ts'
import { releaseEventData, releaseState } from '../../../crypto/attestation/release.ts'
import { utf8 } from '../../../crypto/bytes.ts'
import { encryptionKeyOf } from '../../../crypto/encryption-key.ts'
import { peerIdOf, userIdOf } from '../../../crypto/ids.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { SigningKey } from '../../../crypto/signature.ts'
import { certifyDevice } from '../../../network/device.ts'
import { startHost } from '../../../network/host/host.ts'
import { admission } from '../../../network/membership/admission.ts'
import { peerCertificate } from '../../../network/membership/certificate.ts'
import { signPolicy } from '../../../network/membership/policy.ts'
import { systemClock } from '../../../platform/clock.ts'
import { systemDisk } from '../../../platform/disk.ts'
import { gatherEvidence } from '../../../platform/tpm/measure.ts'
import { testRelease, testTpm } from '../../support/tpm.ts'

export const newKey = () => new SigningKey(systemRandom(32))
export const patience = () => AbortSignal.timeout(60_000)
export const message = (text = '', body = []) => ({ head: utf8(text), body })
export const textOf = ({ head }) => Buffer.from(head).toString()

export async function eventually(condition, what = String(condition)) {
  for (const deadline = Date.now() + 60_000; !(await condition()); await delay(10)) {
    if (Date.now() > deadline) throw new Error(`it never happened: ${what}`)
  }
}

/** Answers with who asked and what they said, and sends the body back. */
export const echo = async (request, caller) => message(`${caller.kind} ${textOf(request)}`, [request.body])

export const ask = async (from, to, text = 'hello', service = 'echo') =>
  textOf(await from.host.transport.call(to.id, service, message(text), patience()))

/** A clock on which no timeout of seconds ever fires. */
export const patientClock = {
  ...systemClock,
  after: (delayMs, action) => (delayMs < 2000 ? systemClock.after(delayMs, action) : () => {}),
}

/** A clock whose timers a test can run early. */
export function hastyClock() {
  const timers = new Set()
  let skippedMs = 0
  return {
    now: () => Date.now() + skippedMs,
    elapsed: () => performance.now() + skippedMs,
    after(delayMs, action) {
      const cancel = () => {
        timers.delete(timer)
        stop()
      }
      const fire = () => {
        cancel()
        action()
      }
      const timer = { dueMs: performance.now() + skippedMs + delayMs, fire }
      const stop = systemClock.after(delayMs, fire)
      timers.add(timer)
      return cancel
    },
    skip(ms) {
      skippedMs += ms
      for (const timer of [...timers]) if (timers.has(timer) && timer.dueMs <= this.elapsed()) timer.fire()
    },
  }
}

/** An authority, and real hosts on loopback with real software TPMs. All of it is stopped after test `t`. */
export async function testNetwork(
  t,
  { policy: settings = {}, transports, listen = () => '/ip4/127.0.0.1/tcp/0' } = {},
) {
  const root = mkdtempSync(join(tmpdir(), 'strew-host-'))
  const hosts = []
  t.after(async () => {
    await Promise.all(hosts.map((host) => host.stop()))
    rmSync(root, { recursive: true })
  })
  const authority = newKey()
  const approvalKey = new ApprovalKey(systemRandom(32))
  const approve = (release) => approvalKey.approve(releaseState(release, [testRelease(release)]), 0)
  let policy = {
    number: 1,
    vendorRoots: [],
    softwareTpms: true,
    selection: { bank: 'sha256', indices: [releasePcr] },
    states: [approve('A')],
    approvalKey: approvalKey.publicKey,
    generation: 0,
    revokedPeers: [],
    revokedUsers: [],
    clients: 'admitted',
    timings: { auditEveryMs: 1e9, repairGraceMs: 1e9, uploadLeaseMs: 1e9, attestEveryMs: 1e12 },
    ...settings,
  }
  const firstPolicy = signPolicy(authority, policy)
  const card = { authorityKey: authority.publicKey, bootstrap: [], policyNumber: 1 }
  let members = 0

  async function boot(release = 'A') {
    const { tpm } = await testTpm(t)
    const releaseLog = [testRelease(release)]
    await tpm.extendPcr(releasePcr, releaseEventData(releaseLog[0]))
    const machine = {
      tpm,
      attestationKey: await tpm.attestationKey(),
      quotes: 0,
      evidence(data, { selection }) {
        machine.quotes++
        return gatherEvidence(tpm, data, selection, { releaseLog })
      },
      tamper: () => tpm.extendPcr(releasePcr, utf8('a rootkit')),
    }
    return machine
  }
  // Peers whose state no test changes can share a TPM, since nothing here enrols them.
  const shared = await boot()

  function certify(identity, machine, fields = {}, signer = authority) {
    return peerCertificate.sign(signer, {
      peer: peerIdOf(identity.publicKey),
      name: 'peer',
      roles: ['storage'],
      zone: 'here',
      attestationKey: machine.attestationKey,
      softwareTpm: true,
      encryptionKey: encryptionKeyOf(identity).publicKey,
      expiresAtMs: Date.now() + 1e9,
      ...fields,
    })
  }

  async function start(options, { freeBytes = 1e9 } = {}) {
    const host = await startHost({
      network: { ...card, bootstrap: [...card.bootstrap] },
      policy: firstPolicy,
      clock: systemClock,
      random: systemRandom,
      transports,
      ...options,
    })
    hosts.push(host)
    const member = { id: host.transport.self, host, options, accepted: [], refused: [], refusedBy: [] }
    for (const event of ['accepted', 'refused', 'refusedBy']) host.events.on(event, (seen) => member[event].push(seen))
    host.announce(freeBytes)
    await host.transport.serve('echo', echo)
    await host.joined()
    return member
  }

  const folder = () => join(root, String(++members))

  function clientCredentials(identity, userKey = newKey(), quotaBytes) {
    return {
      kind: 'client',
      admission: admission.sign(authority, { user: userIdOf(userKey.publicKey), quotaBytes }),
      deviceCertificate: certifyDevice(userKey, identity, 0),
    }
  }

  return {
    ...{ authority, card, firstPolicy, shared, approve, boot, certify, start, folder, clientCredentials },
    disk: () => systemDisk(folder()),
    /** The first peer becomes the bootstrap peer. */
    async peer({
      machine = shared,
      identity = newKey(),
      fields,
      evidence = machine.evidence,
      freeBytes,
      ...options
    } = {}) {
      const name = `peer-${++members}`
      const certificate = options.certificate ?? certify(identity, machine, { name, ...fields })
      const credentials = { kind: 'peer', certificate, evidence }
      const member = await start({ identity, credentials, listen: [listen()], ...options }, { freeBytes })
      if (card.bootstrap.length === 0) card.bootstrap.push(...member.host.addresses())
      return Object.assign(member, { name, machine })
    },
    async peers(count, options = () => ({})) {
      const started = []
      while (started.length < count) started.push(await this.peer(options(started.length)))
      return started
    },
    client({ identity = newKey(), userKey, quotaBytes, attester, ...options } = {}) {
      return start({
        identity,
        credentials: { ...clientCredentials(identity, userKey, quotaBytes), attester },
        ...options,
      })
    },
    guest: (proof, options) => start({ identity: newKey(), credentials: { kind: 'guest', ...proof }, ...options }),
    /** With the same key and folder, and on another port unless `options` says otherwise. */
    async restart(member, options = {}) {
      await member.host.stop()
      return Object.assign(member, await start({ ...member.options, ...options }))
    },
    nextPolicy(changes = {}) {
      policy = { ...policy, ...changes, number: policy.number + 1 }
      return signPolicy(authority, policy)
    },
  }
}
