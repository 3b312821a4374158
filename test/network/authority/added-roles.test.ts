import assert from 'node:assert/strict'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { after, test } from 'node:test'
import { peerIdOf } from '../../../crypto/ids.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { seedOfRecoveryCode } from '../../../crypto/recovery/code.ts'
import { SigningKey } from '../../../crypto/signature.ts'
import { Membership } from '../../../daemon/membership.ts'
import { changeSetting, revokePeer } from '../../../network/authority/amendments.ts'
import { Authority } from '../../../network/authority/authority.ts'
import { catchUp } from '../../../network/authority/catch-up.ts'
import { randomPassphraseCost } from '../../../network/authority/locked-key.ts'
import { PeerFolder } from '../../../network/authority/peer-folder.ts'
import { Registry } from '../../../network/authority/registry.ts'
import { reissuedIn } from '../../../network/membership/added-roles.ts'
import { peerCertificate } from '../../../network/membership/certificate.ts'
import { systemClock } from '../../../platform/clock.ts'
import { systemDisk } from '../../../platform/disk.ts'

const root = mkdtempSync(join(tmpdir(), 'strew-roles-'))
const scratch = () => mkdtempSync(join(root, 'x'))
after(() => rmSync(root, { recursive: true }))

const lock = { passphrase: 'a passphrase', cost: randomPassphraseCost }
const held = {
  ...{ peer: peerIdOf(new SigningKey(systemRandom(32)).publicKey), name: 'oslo', roles: ['storage'], zone: 'north' },
  ...{ attestationKey: new Uint8Array(90), encryptionKey: new Uint8Array(32), softwareTpm: true },
  ...{ issuedAtMs: 1000, expiresAtMs: 9000 },
}
const rolesIn = ({ options }) => options.registry.peers()[0].roles
const policyOf = ({ options }) => options.registry.policy()

function optionsFor(t) {
  const registry = new Registry(systemDisk(scratch()))
  t.after(() => registry[Symbol.dispose]())
  return { registry, addresses: [], clock: systemClock, random: systemRandom, certificateLifeMs: 8000 }
}

async function found(t) {
  const selection = { bank: 'sha256', indices: [15] }
  const authority = await Authority.found(optionsFor(t), { ...lock, selection, amendments: [] })
  authority.options.registry.recall(held, [])
  return authority
}

/** Another folder of the same authority, which has its present policy and only the peer's first certificate. */
async function copyOf(t, authority) {
  const seed = seedOfRecoveryCode(authority.recoveryCode())
  const copy = await Authority.restore(optionsFor(t), { ...lock, seed, policy: policyOf(authority).signed })
  copy.options.registry.recall(held, [])
  return copy
}

test('a role is added without a longer life, and neither a stale certificate nor a backup takes it away', async (t) => {
  const authority = await found(t)
  const [backup, unheard] = [await copyOf(t, authority), await copyOf(t, authority)]
  const { policy, roles } = authority.addRoles(held, ['auditor'])
  const { signed: _, ...reissued } = reissuedIn(policy).get(held.peer)
  assert.deepEqual(reissued, { ...held, roles: ['storage', 'auditor'] })
  assert.equal(authority.addRoles(held, ['auditor']).changed, false)
  authority.options.registry.recall(held, [])
  catchUp(backup, policyOf(authority).signed)
  for (const folder of [authority, backup, await copyOf(t, authority)]) assert.deepEqual(rolesIn(folder), roles)

  unheard.amend(changeSetting('attest.every=1m'))
  catchUp(authority, policyOf(unheard).signed)
  assert.deepEqual(reissuedIn(policyOf(authority).policy).get(held.peer).roles, roles)
  unheard.options.registry.recall(reissued, [])
  assert.deepEqual(rolesIn(unheard), roles)
})

test('a second role joins the first, even from a stale certificate, and a revoked peer gets none', async (t) => {
  const authority = await found(t)
  authority.addRoles(held, ['auditor'])
  const { policy } = authority.addRoles(held, ['keyserver'])
  assert.equal(policy.certificates.length, 1)
  assert.deepEqual(reissuedIn(policy).get(held.peer).roles, ['storage', 'keyserver', 'auditor'])
  authority.amend(revokePeer(held.peer))
  assert.throws(() => authority.addRoles(held, ['auditor']), { kind: 'conflict' })
})

test('a peer that has renewed meanwhile keeps its longer life, and knows that it lacks a role', async (t) => {
  const authority = await found(t)
  const enrolledWith = async (certificate) => {
    const folder = new PeerFolder(scratch())
    await folder.saveEnrolment({
      ...{ ...authority.contact(), policy: policyOf(authority).signed, bootstrap: [], reported: { addresses: [] } },
      ...{ certificate: peerCertificate.sign(authority.key, certificate), issuedAtMs: certificate.issuedAtMs },
    })
    return new Membership({ folder })
  }
  const [same, renewed] = [await enrolledWith(held), await enrolledWith({ ...held, expiresAtMs: 12_000 })]
  const { policy, roles } = authority.addRoles(held, ['auditor'])
  assert.deepEqual([await same.takeAddedRoles(policy), await renewed.takeAddedRoles(policy)], [true, false])
  assert.deepEqual([same.certificate.roles, same.addedRolesIn(policy)], [roles, undefined])
  assert.deepEqual([renewed.certificate.expiresAtMs, renewed.addedRolesIn(policy).roles], [12_000, roles])
})
