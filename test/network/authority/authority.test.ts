import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { appendFileSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { after, test } from 'node:test'
import { multiaddr } from '@multiformats/multiaddr'
import fc from 'fast-check'
import * as z from 'zod'
import { releaseState } from '../../../crypto/attestation/release.ts'
import { toHex } from '../../../crypto/bytes.ts'
import { UnavailableError } from '../../../crypto/errors.ts'
import { hash } from '../../../crypto/hash.ts'
import { peerIdOf, userIdOf } from '../../../crypto/ids.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { seedOfRecoveryCode } from '../../../crypto/recovery/code.ts'
import { SigningKey } from '../../../crypto/signature.ts'
import { enrol } from '../../../daemon/enrol.ts'
import { SealedKeys } from '../../../daemon/sealed-keys.ts'
import * as amendments from '../../../network/authority/amendments.ts'
import { Authority } from '../../../network/authority/authority.ts'
import { catchUp, goOnFrom } from '../../../network/authority/catch-up.ts'
import { AuthorityDesk } from '../../../network/authority/desk.ts'
import { authorityProtocol, Conversation, createPlainHost } from '../../../network/authority/link.ts'
import { randomPassphraseCost } from '../../../network/authority/locked-key.ts'
import { Machine } from '../../../network/authority/machine.ts'
import { certificateOf, checkRenewal, isRenewalDue, PeerFolder } from '../../../network/authority/peer-folder.ts'
import { redeemInvitation } from '../../../network/authority/redeem.ts'
import { Registry } from '../../../network/authority/registry.ts'
import { serveAuthority } from '../../../network/authority/server.ts'
import { visitAuthority } from '../../../network/authority/visit.ts'
import { admission } from '../../../network/membership/admission.ts'
import { invitationFile } from '../../../network/membership/invitation.ts'
import { openPolicy } from '../../../network/membership/policy.ts'
import { systemClock } from '../../../platform/clock.ts'
import { systemDisk } from '../../../platform/disk.ts'
import { startSoftwareTpm } from '../../../platform/tpm/software/swtpm.ts'
import { developmentVendor } from '../../../platform/tpm/software/vendor.ts'
import { fuzz } from '../../support/fuzz.ts'

const { approveReport, approveState, changeSetting, retireState, revokePeer, revokeUser, trustVendors } = amendments
const root = mkdtempSync(join(tmpdir(), 'strew-authority-'))
const scratch = () => mkdtempSync(join(root, 'x'))
const vendor = await developmentVendor(scratch())
const tpms = await Promise.all([0, 1].map(() => startSoftwareTpm(scratch())))
for (const { tcti } of tpms) await vendor.manufacture(tcti)
after(async () => {
  for (const tpm of tpms) await tpm.stop()
  rmSync(root, { recursive: true })
})

const release = { description: 'strew under test', digest: hash('a release') }
const otherRelease = { ...release, digest: hash('another release') }
const hourMs = 3_600_000
const newKey = () => new SigningKey(systemRandom(32))
const denied = (message) => ({ kind: 'denied', message })
const development = [
  trustVendors([vendor.certificate]),
  changeSetting('software.tpms=allowed'),
  approveState(releaseState('A', [release])),
]

/** An authority that is served on loopback, with a clock that the test can move on. */
async function startAuthority(t, first = development) {
  const [folder, addresses, time] = [scratch(), [], { aheadMs: 0 }]
  const registry = new Registry(systemDisk(folder))
  const clock = { ...systemClock, now: () => Date.now() + time.aheadMs }
  const options = { registry, addresses, clock, random: systemRandom, certificateLifeMs: 24 * hourMs }
  const selection = { bank: 'sha256', indices: [15] }
  const founding = { passphrase: 'caf\u00e9 au lait', cost: randomPassphraseCost, selection, amendments: first }
  const authority = await Authority.found(options, founding)
  const server = await serveAuthority(authority, ['/ip4/127.0.0.1/tcp/0'], { info() {}, warn() {} })
  addresses.push(server.addresses[0].split('/p2p/')[0])
  t.after(() => server.stop().then(() => registry[Symbol.dispose]()))
  const reach = (identity, business) => visitAuthority({ contact: authority.contact(), identity, clock }, business)
  const voucher = (name) => authority.invitePeer({ name, roles: ['storage'], zone: 'north' }, hourMs)
  const enrolOn = (tpm, given, more = {}) => {
    const config = { tpm: tpm.tcti, listen: ['/ip4/127.0.0.1/tcp/7401'], announce: [] }
    return enrol({ folder: new PeerFolder(scratch()), config, voucher: given, reach, release, ...more })
  }
  /** Enrols through a desk whose `certify` is replaced. */
  const altered = (certify) => ({
    reach: (identity, business) => reach(identity, (desk) => business({ ...desk, certify: certify(desk) })),
  })
  return { authority, registry, folder, time, server, reach, voucher, enrolOn, altered }
}

const openMachine = (tpm) => Machine.open({ tpm: tpm.tcti }, systemDisk(scratch()), release)

test('a voucher enrols one machine, even when two try it at once', async (t) => {
  const { voucher, enrolOn, registry } = await startAuthority(t)
  const shared = voucher('first')
  const outcomes = await Promise.allSettled(tpms.map((tpm) => enrolOn(tpm, shared)))
  assert.deepEqual(outcomes.map(({ status }) => status).sort(), ['fulfilled', 'rejected'])
  assert.match(outcomes.find(({ reason }) => reason).reason.message, /the enrolment token has been used/)
  const { name, roles, zone, softwareTpm, peer } = certificateOf(outcomes.find(({ value }) => value).value)
  assert.deepEqual([name, roles, zone, softwareTpm], ['first', ['storage'], 'north', true])
  assert.deepEqual(
    registry.peers().map(({ id }) => id),
    [peer],
  )
  assert.throws(() => voucher('first'), { kind: 'conflict' })
})

test('a voucher that has expired, or was replaced, enrols nothing', async (t) => {
  const { voucher, enrolOn, time } = await startAuthority(t)
  const [replaced, current] = [voucher('late'), voucher('late')]
  await assert.rejects(enrolOn(tpms[0], replaced), denied(/withdrawn or replaced/))
  time.aheadMs = hourMs
  await assert.rejects(enrolOn(tpms[0], current), denied(/has expired/))
})

test('one TPM is one peer until that peer is revoked, and a refusal does not spend the voucher', async (t) => {
  const { authority, voucher, enrolOn } = await startAuthority(t)
  const first = certificateOf(await enrolOn(tpms[0], voucher('first')))
  const second = voucher('second')
  await assert.rejects(enrolOn(tpms[0], second), denied(/enrolled already, as first, and one TPM is one peer/))
  authority.amend(revokePeer(first.peer))
  assert.equal(certificateOf(await enrolOn(tpms[0], second)).name, 'second')
  assert.ok(authority.card().bootstrap.every((address) => !address.includes(first.peer)))
})

test('a new policy refuses an unknown vendor, a software TPM and an unapproved state, each by name', async (t) => {
  const { authority, voucher, enrolOn } = await startAuthority(t, [approveState(releaseState('B', [otherRelease]))])
  const [given, folder] = [voucher('first'), new PeerFolder(scratch())]
  await assert.rejects(enrolOn(tpms[0], given, { folder }), denied(/unknown issuer/))
  authority.amend(trustVendors([vendor.certificate]))
  await assert.rejects(enrolOn(tpms[0], given, { folder }), denied(/this is a software TPM/))
  authority.amend(changeSetting('software.tpms=allowed'))
  await assert.rejects(enrolOn(tpms[0], given, { folder }), denied(/PCR 15 is not in an approved state/))
  await using machine = await openMachine(tpms[1])
  authority.amend(approveReport('known good', await machine.report('sha256')))
  assert.equal((await enrolOn(tpms[0], given, { folder })).reported.state, 'known good')
})

test("an attestation key gets no certificate with another TPM's endorsement", async (t) => {
  const { voucher, enrolOn, altered, registry } = await startAuthority(t)
  await using other = await openMachine(tpms[1])
  const endorsement = await other.tpm.endorsement()
  const borrowed = altered((desk) => (application, prove) => desk.certify({ ...application, endorsement }, prove))
  await assert.rejects(enrolOn(tpms[0], voucher('first'), borrowed), { kind: 'denied' })
  const guessing = altered(
    (desk) => (application, prove) =>
      desk.certify(application, async (challenge) => ({ ...(await prove(challenge)), secret: systemRandom(32) })),
  )
  await assert.rejects(enrolOn(tpms[0], voucher('first'), guessing), denied(/did not prove that it holds both/))
  assert.deepEqual(registry.peers(), [])
})

test('an enrolment whose answer was lost, or whose record is damaged, runs again and keeps its identity', async (t) => {
  const { voucher, enrolOn, altered, registry } = await startAuthority(t)
  const [given, folder] = [voucher('first'), new PeerFolder(scratch())]
  const lost = altered((desk) => async (application, prove) => {
    await desk.certify(application, prove)
    throw new UnavailableError('the connection broke')
  })
  await assert.rejects(enrolOn(tpms[0], given, { folder, ...lost }), { kind: 'unavailable' })
  const [{ id }] = registry.peers()
  assert.equal(certificateOf(await enrolOn(tpms[0], given, { folder })).peer, id)
  await assert.rejects(enrolOn(tpms[0], given, { folder }), { kind: 'conflict' })
  writeFileSync(join(folder.path, 'enrolment'), 'torn')
  assert.throws(() => folder.enrolment(), { kind: 'damaged', message: /strew node enroll/ })
  assert.equal(certificateOf(await enrolOn(tpms[0], given, { folder })).peer, id)
})

test('a peer renews with its own TPM and no voucher, until it is revoked; its keys serve no other authority', async (t) => {
  const { authority, voucher, enrolOn, reach, time } = await startAuthority(t)
  const folder = new PeerFolder(scratch())
  const enrolment = await enrolOn(tpms[0], voucher('first'), { folder })
  const { authorityKey } = enrolment
  await using own = await openMachine(tpms[0])
  await using other = await openMachine(tpms[1])
  const unseal = (key) => SealedKeys.unseal(own.tpm, folder.seal(), openPolicy(enrolment.policy, authorityKey), key)
  await assert.rejects(unseal(newKey().publicKey), denied(/another authority/))
  const { identity } = await unseal(authorityKey)
  const renew = (machine, key = identity) =>
    reach(key, (desk) => machine.apply(desk, { identity: key, authorityKey, addresses: [] }))

  time.aheadMs = 48 * hourMs
  const renewed = certificateOf({ ...enrolment, ...(await renew(own)) })
  assert.ok(renewed.expiresAtMs >= certificateOf(enrolment).expiresAtMs + time.aheadMs)
  await assert.rejects(renew(other), denied(/first was enrolled with another TPM/))
  await assert.rejects(renew(other, newKey()), denied(/is not enrolled/))
  authority.amend(revokePeer(renewed.peer))
  await assert.rejects(renew(own), denied(/is revoked/))
})

test("a peer's overlong address spoils neither invitations nor the news for other peers", async (t) => {
  const { authority, registry, voucher, enrolOn } = await startAuthority(t)
  const { peer } = certificateOf(await enrolOn(tpms[0], voucher('first')))
  const usual = '/ip4/127.0.0.1/tcp/7401'
  await new AuthorityDesk(authority, peer).checkIn({ addresses: [`/dns4/${'a'.repeat(490)}/tcp/7401`, usual] })

  const invitation = invitationFile.parse(invitationFile.format(authority.inviteUser({})))
  assert.deepEqual(invitation.network.bootstrap, [`${usual}/p2p/${peer}`])
  await enrolOn(tpms[1], voucher('second'))
  assert.equal(registry.peers().length, 2)
})

test('an invitation admits one user with its quota, and that user alone may ask again', async (t) => {
  const { authority, time, server } = await startAuthority(t)
  const invitation = authority.inviteUser({ quotaBytes: 1000, lifeMs: hourMs })
  const [alice, bob] = [newKey(), newKey()]
  await assert.rejects(
    redeemInvitation({ ...invitation, secret: systemRandom(32) }, bob),
    denied(/secret does not belong/),
  )
  const welcome = await redeemInvitation(invitation, alice)
  assert.deepEqual(admission.peek(welcome.admission), { user: userIdOf(alice.publicKey), quotaBytes: 1000 })
  assert.deepEqual(await redeemInvitation(invitation, alice), welcome)
  await assert.rejects(redeemInvitation(invitation, bob), denied(/the invitation has been used/))

  authority.amend(revokeUser(userIdOf(alice.publicKey)))
  await assert.rejects(redeemInvitation(authority.inviteUser({}), alice), denied(/is revoked/))
  const late = authority.inviteUser({ lifeMs: hourMs })
  time.aheadMs = hourMs
  await assert.rejects(redeemInvitation(late, bob), denied(/has expired/))
  const elsewhere = (await startAuthority(t)).authority.inviteUser({})
  const misled = { ...elsewhere, authorityAddresses: invitation.authorityAddresses }
  await assert.rejects(redeemInvitation(misled, bob), { kind: 'unavailable' })
  await server.stop()
  await assert.rejects(redeemInvitation(late, bob), { kind: 'unavailable', message: /cannot reach the authority/ })
})

test("the authority's key opens with its passphrase alone, and is nowhere on the disk", async (t) => {
  const { authority, folder } = await startAuthority(t)
  await assert.rejects(Authority.unlock(authority.options, 'cafe au lait'), denied(/passphrase/))
  const again = await Authority.unlock(authority.options, 'cafe\u0301 au lait')
  assert.deepEqual(again.key.publicKey, authority.key.publicKey)
  const disk = Buffer.concat(readdirSync(folder).map((name) => readFileSync(join(folder, name))))
  assert.ok(disk.includes(authority.key.publicKey))
  for (const secret of [authority.key.exportSeed(), 'au lait']) assert.ok(!disk.includes(secret))
})

test('amendments apply together or not at all, and only a change takes a new number', async (t) => {
  const { authority, registry } = await startAuthority(t)
  const approveB = approveState(releaseState('B', [otherRelease]))
  assert.throws(() => authority.amend(approveB, changeSetting('attest.every=1ms')), {
    message: /attest.every: it must be/,
  })
  assert.throws(() => changeSetting('constructor=1'), { kind: 'invalid', message: /audit.every, repair.grace/ })
  assert.throws(() => authority.amend(changeSetting('ima=on')), { message: /no IMA allow-list/ })
  assert.throws(() => authority.amend(retireState('A')), { kind: 'conflict', message: /only approved state/ })
  assert.throws(() => authority.amend(retireState('Z')), { kind: 'not-found', message: /Approved: "A"/ })
  assert.throws(() => authority.amend(approveState(releaseState('A', [otherRelease]))), { kind: 'conflict' })
  assert.equal(authority.amend(...development).changed, false)
  assert.equal(registry.policy().policy.number, 1)
  const { policy } = authority.amend(approveB, retireState('A'), changeSetting(' repair.grace = 90 s'))
  assert.deepEqual([policy.number, policy.generation, policy.timings.repairGraceMs], [2, 1, 90_000])
  assert.deepEqual(
    policy.states.map(({ name }) => name),
    ['B'],
  )
})

test('an IMA allow-list made from a known-good machine admits it, and names a file that is loaded later', async (t) => {
  const { authority, voucher, enrolOn } = await startAuthority(t)
  const config = { tpm: tpms[0].tcti, ima_list: join(scratch(), 'list'), listen: [], announce: [] }
  await using machine = await Machine.open(config, systemDisk(scratch()), release)
  const field = (bytes) => Buffer.concat([Buffer.from(Uint32Array.of(bytes.length).buffer), bytes])
  const load = async (path) => {
    const data = Buffer.concat([
      field(Buffer.concat([Buffer.from('sha256:\0'), hash(path)])),
      field(Buffer.from(`${path}\0`)),
    ])
    const sha1 = createHash('sha1').update(data).digest('hex')
    appendFileSync(config.ima_list, `10 ${sha1} ima-ng sha256:${toHex(hash(path))} ${path}\n`)
    await machine.tpm.extendPcr(10, data)
  }
  await load('/usr/bin/node')
  authority.amend(amendments.allowMeasuredFiles(await machine.report('sha256')))
  await load('/opt/extra/tool')
  await assert.rejects(enrolOn(tpms[0], voucher('first'), { config }), denied(/IMA measured \/opt\/extra\/tool/))
  authority.amend(changeSetting('ima.ignore=/opt/extra'))
  assert.equal(certificateOf(await enrolOn(tpms[0], voucher('first'), { config })).name, 'first')
  assert.deepEqual(authority.amend(changeSetting('ima=off')).policy.selection.indices, [15])
})

test('the server answers malformed and oversized requests with an error, and goes on serving', async (t) => {
  const { server, reach } = await startAuthority(t)
  const caller = await createPlainHost(newKey())
  await caller.start()
  t.after(() => caller.stop())
  const send = async (request) => {
    const stream = await caller.dialProtocol(multiaddr(server.addresses[0]), authorityProtocol)
    try {
      const conversation = new Conversation(stream, 2 ** 16, AbortSignal.timeout(30_000))
      await conversation.say(request)
      return await conversation.hear(z.unknown(), 'the answer')
    } finally {
      stream.abort(new Error('done'))
    }
  }
  const request = fc.record({
    ask: fc.constantFrom('certify', 'redeem', 'check in', 'other'),
    application: fc.jsonValue(),
  })
  const property = fc.asyncProperty(request, (malformed) => assert.rejects(send(malformed), { kind: 'invalid' }))
  await fuzz(property, 30)
  await assert.rejects(send({ ask: 'time', padding: new Uint8Array(2 ** 16) }), { kind: 'unavailable' })
  assert.ok((await reach(newKey(), (desk) => desk.time())) > 0)
})

/** The same authority in another folder, with nothing but its code and the policy of this moment. */
async function rebuilt(t, { authority, registry }) {
  const options = { ...authority.options, registry: new Registry(systemDisk(scratch())) }
  t.after(() => options.registry[Symbol.dispose]())
  const seed = seedOfRecoveryCode(authority.recoveryCode())
  const policy = registry.policy().signed
  return Authority.restore(options, { seed, passphrase: 'new', cost: randomPassphraseCost, policy })
}

test('an authority that has forgotten a peer renews its expired certificate, on the same TPM alone', async (t) => {
  const first = await startAuthority(t)
  const folder = new PeerFolder(scratch())
  const { authorityKey, certificate, policy } = await first.enrolOn(tpms[0], first.voucher('first'), { folder })
  const second = await rebuilt(t, first)
  await using own = await openMachine(tpms[0])
  await using other = await openMachine(tpms[1])
  const { identity } = await SealedKeys.unseal(own.tpm, folder.seal(), openPolicy(policy, authorityKey), authorityKey)
  const renew = (machine, key = identity) =>
    machine.apply(new AuthorityDesk(second, peerIdOf(key.publicKey)), {
      identity: key,
      authorityKey,
      certificate,
      addresses: [],
    })

  first.time.aheadMs = 48 * hourMs
  await assert.rejects(renew(own, newKey()), denied(/is not enrolled/))
  await assert.rejects(renew(other), denied(/first was enrolled with another TPM/))
  const renewed = certificateOf({ authorityKey, ...(await renew(own)) })
  assert.deepEqual([renewed.name, renewed.zone, renewed.roles], ['first', 'north', ['storage']])
  const { states } = second.amend(approveState(releaseState('B', [otherRelease])), retireState('B')).policy
  await own.tpm.unseal(folder.seal(), states)
  second.amend(revokePeer(renewed.peer))
  await assert.rejects(renew(own), denied(/is revoked/))
})

test("a restored authority goes on from the peers' policy, and no revocation of either is lost", async (t) => {
  const [early, late] = [newKey(), newKey()].map(({ publicKey }) => userIdOf(publicKey))
  for (const [theirs, ours] of [
    [2, 0],
    [2, 1],
    [1, 1],
    [1, 2],
  ]) {
    const lost = await startAuthority(t)
    const restored = await rebuilt(t, lost)
    const { registry } = restored.options
    const sign = (authority, user, count, key) => {
      for (let n = 1; n <= count; n++) authority.amend(revokeUser(user), changeSetting(`${key}=${n}m`))
    }
    sign(lost.authority, early, theirs, 'audit.every')
    sign(restored, late, ours, 'repair.grace')
    const { signed } = lost.registry.policy()
    if (ours > theirs) {
      assert.throws(() => catchUp(restored, signed), { kind: 'conflict', message: /strew authority recover/ })
      goOnFrom(restored, signed)
    } else assert.match(catchUp(restored, signed), /restore from a backup/)
    const { number, revokedUsers, timings } = registry.policy().policy
    assert.deepEqual(revokedUsers, ours > 0 ? [early, late] : [early])
    assert.deepEqual([number, timings.auditEveryMs], [1 + Math.max(theirs, ours) + Math.sign(ours), theirs * 60_000])
    assert.equal(catchUp(restored, signed), undefined)
  }
})

test('a certificate from an authority whose clock was ahead is renewed, and one from a clock behind is not taken', async (t) => {
  const { voucher, enrolOn, time } = await startAuthority(t)
  time.aheadMs = 2000 * hourMs
  const postdated = await enrolOn(tpms[0], voucher('ahead'))
  time.aheadMs = 0
  const sound = await enrolOn(tpms[1], voucher('right'))
  assert.deepEqual([isRenewalDue(postdated, Date.now()), isRenewalDue(sound, Date.now())], [true, false])
  checkRenewal(postdated, sound, Date.now())
  assert.throws(() => checkRenewal(sound, { issuedAtMs: Date.now() - 2000 * hourMs }, Date.now()), /Set that clock/)
})

test("a flipped bit in the authority's database is never signed or acted on", async (t) => {
  const { authority, registry, folder, voucher, enrolOn } = await startAuthority(t)
  const sqlite = systemDisk(folder).database('authority.db')
  t.after(() => sqlite.close())
  const flip = (table, column, near = '') => {
    for (const { row, value } of sqlite.prepare(`SELECT rowid AS row, ${column} AS value FROM ${table}`).all()) {
      const bytes = Buffer.from(value)
      bytes[bytes.indexOf(near)] ^= 1
      sqlite.prepare(`UPDATE ${table} SET ${column} = ? WHERE rowid = ?`).run(bytes, row)
    }
  }
  const enrolment = await enrolOn(tpms[0], voucher('first'))
  const unused = voucher('second')
  flip('tokens', 'place', 'north')
  await assert.rejects(enrolOn(tpms[1], unused), denied(/Ask the operator/))

  flip('peers', 'record', 'north')
  assert.deepEqual(registry.peers(), [])
  await new AuthorityDesk(authority, certificateOf(enrolment).peer).checkIn({ addresses: [] }, enrolment.certificate)
  assert.equal(registry.peers()[0].zone, 'north')

  const invitation = authority.inviteUser({})
  await redeemInvitation(invitation, newKey())
  flip('redemptions', 'invitation')
  await assert.rejects(redeemInvitation(invitation, newKey()), denied(/has been used/))

  const damaged = { kind: 'damaged', message: /strew authority recover/ }
  authority.amend(changeSetting('attest.every=1m'))
  sqlite.exec('UPDATE policies SET number = 65 WHERE number = 1')
  assert.throws(() => authority.amend(changeSetting('attest.every=2m')), damaged)
  flip('authority', 'locked_key')
  await assert.rejects(Authority.unlock(authority.options, 'caf\u00e9 au lait'), damaged)
})
