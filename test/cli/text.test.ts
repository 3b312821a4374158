import assert from 'node:assert/strict'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { test } from 'node:test'
import { decode } from 'cborg'
import fc from 'fast-check'
import * as z from 'zod'
import { parseFraction, parseRemote, parseWholeNumber } from '../../cli/arguments.ts'
import { readSecret } from '../../cli/secret.ts'
import { ApprovalKey } from '../../crypto/attestation/approval.ts'
import { releaseState } from '../../crypto/attestation/release.ts'
import { peerIdOf, peerIdSchema, publicKeyOfPeer, userIdOf } from '../../crypto/ids.ts'
import { seededRandom } from '../../crypto/random.ts'
import { decodeRecord, encodeRecord, validate } from '../../crypto/record.ts'
import { SigningKey } from '../../crypto/signature.ts'
import { parseAddress } from '../../daemon/config.ts'
import { parseSettings } from '../../daemon/toml.ts'
import { changeSetting } from '../../network/authority/amendments.ts'
import { Armour } from '../../network/membership/armour.ts'
import { invitationFile, makeInvitation, openInvitationVoucher } from '../../network/membership/invitation.ts'
import { openPolicy, signPolicy } from '../../network/membership/policy.ts'
import { parseUser } from '../../owner-client/tasks/members.ts'
import { formatDuration, parseDuration, parseSize } from '../../platform/quantities.ts'
import { decodeText } from '../../platform/text-file.ts'
import { altered, damaged, fuzz, noise, parsedOrRefused } from '../support/fuzz.ts'

const random = seededRandom('text')
const authority = new SigningKey(random(32))
const network = { authorityKey: authority.publicKey, bootstrap: ['/ip4/192.0.2.1/tcp/1'], policyNumber: 1 }
const invitation = makeInvitation(authority, { network, authorityAddresses: [], quotaBytes: 5 }, random)
const approvalKey = new ApprovalKey(random(32))
const policy = {
  number: 1,
  vendorRoots: [],
  softwareTpms: false,
  selection: { bank: 'sha256', indices: [15] },
  states: [approvalKey.approve(releaseState('one', [{ description: 'strew', digest: random(32) }]), 0)],
  approvalKey: approvalKey.publicKey,
  generation: 0,
  imaAllowList: { digests: [random(32)], ignoredFolders: [] },
  revokedPeers: [peerIdOf(random(32))],
  revokedUsers: [userIdOf(random(32))],
  clients: 'admitted',
  timings: { auditEveryMs: 100, repairGraceMs: 0, uploadLeaseMs: 100, attestEveryMs: 100 },
}
const settings = z.object({ listen: z.array(z.string()), behind_nat: z.boolean() })

const parsers = {
  'a size': [parseSize, '1.5 GiB'],
  'a duration': [parseDuration, '1h 30 minutes'],
  'a number': [parseWholeNumber, '1024'],
  'a fraction': [parseFraction, '4 of 8'],
  'a remote path': [parseRemote, 'photos:/a/b.jpg'],
  'an address': [parseAddress, '[2001:db8::1]:7401'],
  'a user ID': [parseUser, userIdOf(authority.publicKey)],
  'a peer ID': [(text) => publicKeyOfPeer(validate(peerIdSchema, text, 'it')), peerIdOf(authority.publicKey)],
  'a setting of the policy': [(text) => signPolicy(authority, changeSetting(text)(policy)), 'audit.every=1h'],
  'a settings file': [(text) => parseSettings(settings, text, 'it'), 'listen = [\n"a:1", # é\n]\nbehind_nat = true\n'],
}

for (const [name, [parse, sample]] of Object.entries(parsers)) {
  test(`damage to ${name} gives a typed error or a result, and so does noise`, async () => {
    parse(sample)
    const texts = fc.oneof(damaged(sample).map(String), fc.string({ unit: 'binary' }))
    await fuzz(fc.property(texts, (text) => void parsedOrRefused(() => parse(text))))
  })
}

test('any bytes are text with plain line ends, or are refused', async () => {
  const wide = Buffer.from('\ufeffa = "é😀"\r\n', 'utf16le')
  const wider = Buffer.from(Uint32Array.of(0xfeff, 0x61, 0x1f600, 0x0d, 0x0a).buffer)
  const property = fc.property(fc.oneof(damaged(wide), damaged(wider), noise), (bytes) => {
    const text = parsedOrRefused(() => decodeText(bytes, 'it')) ?? ''
    return text.isWellFormed() && !/[\r\0\ufffd]/.test(text)
  })
  await fuzz(property, 300)
})

test('a duration reads back as it was written, and a spelling with two meanings is refused', async () => {
  await fuzz(fc.property(fc.maxSafeNat(), (ms) => parseDuration(formatDuration(ms)) === ms))
  assert.throws(() => parseDuration('6M'), /m for minutes, and 30d for a month/)
  assert.equal(parseDuration('6 MIN'), 360_000)
  assert.throws(() => parseSize('2.048'), /not a size/)
})

test('a passphrase file gives what would be typed, and a space at its end gets a warning', async (t) => {
  const folder = mkdtempSync(join(tmpdir(), 'strew-secret-'))
  t.after(() => rmSync(folder, { recursive: true }))
  const file = join(folder, 'passphrase')
  for (const text of ['a  b', '\ufeffa  b\r\n', '\n\na  b\n   \n', '\x1b[32ma  b\x1b[0m\n']) {
    writeFileSync(file, text)
    assert.equal(await readSecret({ what: 'it', variable: 'STREW_UNSET', file }), 'a  b')
  }
  const written = t.mock.method(process.stderr, 'write', () => true)
  writeFileSync(file, 'a  b \r\n')
  assert.equal(await readSecret({ what: 'it', variable: 'STREW_UNSET', file }), 'a  b ')
  assert.match(written.mock.calls[0].arguments[0], /ends with a space/)
})

test('a setting that was pasted with a no-break space says so', () => {
  assert.throws(() => parseSettings(settings, '\nbehind_nat =\u00a0true', 'it'), /line 2: .*no-break space/)
})

test('a damaged record is refused, or is just what its bytes say', async () => {
  const property = fc.property(damaged(encodeRecord(invitation)), (bytes) => {
    const value = parsedOrRefused(() => decodeRecord(z.unknown(), bytes, 'it'))
    if (value !== undefined) assert.deepEqual([1, value], decode(bytes))
  })
  await fuzz(property, 500)
})

test('an altered invitation with a right checksum is refused, or grants what was signed', async () => {
  const anything = new Armour('invitation', z.unknown())
  const granted = openInvitationVoucher(invitation.token, authority.publicKey)
  const property = fc.property(altered(invitation), (value) => {
    const voucher = parsedOrRefused(() => {
      const read = invitationFile.parse(anything.format(value))
      return openInvitationVoucher(read.token, read.network.authorityKey)
    })
    if (voucher) assert.deepEqual(voucher, granted)
  })
  await fuzz(property)
})

test('an altered policy is refused before it is signed, and a damaged one when it is opened', async () => {
  const signed = signPolicy(authority, policy)
  const property = fc.property(altered(policy), damaged(signed.body), (value, body) => {
    parsedOrRefused(() => signPolicy(authority, value))
    return parsedOrRefused(() => openPolicy({ ...signed, body }, authority.publicKey)) === undefined
  })
  await fuzz(property)
})

test('a newer format is known by its number, whatever follows that', () => {
  // A tag, and a list of indefinite length: format 1 allows neither.
  for (const rest of ['d86401', '9f01ff']) {
    const record = Buffer.from(`8202${rest}`, 'hex')
    assert.throws(() => decodeRecord(z.unknown(), record, 'it'), { name: 'NewerFormatError' })
  }
})

test("a refusal does not repeat the sender's text at any length", () => {
  const record = encodeRecord({ ['k'.repeat(100_000)]: 1 })
  assert.throws(
    () => decodeRecord(z.strictObject({}), record, 'it'),
    ({ message }) => message.length < 400,
  )
})
