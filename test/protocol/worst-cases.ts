// The costliest input that is known for each parser, at its limit or past it. limits.test.ts runs this under caps.
import assert from 'node:assert/strict'
import { deflateRawSync } from 'node:zlib'
import * as z from 'zod'
import { parseBootLog } from '../../crypto/attestation/boot-log.ts'
import { readCertificates } from '../../crypto/attestation/certificate.ts'
import { parseImaList } from '../../crypto/attestation/ima.ts'
import { parseAttest } from '../../crypto/attestation/quote.ts'
import { encrypt } from '../../crypto/cipher.ts'
import { systemRandom } from '../../crypto/random.ts'
import { decodeRecord } from '../../crypto/record.ts'
import { parseSettings } from '../../daemon/toml.ts'
import { invitationFile } from '../../network/membership/invitation.ts'
import { openPolicy } from '../../network/membership/policy.ts'
import { openChanges } from '../../owner-client/parts/catalog/changes.ts'
import { parseDuration } from '../../platform/quantities.ts'
import { decodeText } from '../../platform/text-file.ts'
import { MiB } from '../support/bytes.ts'

const hex = (text) => Buffer.from(text, 'hex')
const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)))
const filled = (length, unit) => Buffer.alloc(length - (length % unit.length), unit)
const key = systemRandom(32)
const bomb = () => encrypt(key, 'entry', deflateRawSync(Buffer.alloc(65 * MiB), { level: 1 }), systemRandom)
const manyBanks = join(hex('ff5443478018'), Buffer.alloc(29), hex('ffffffff'))

const cases = [
  [/longer than 1048576 bytes/, () => parseBootLog(Buffer.alloc(MiB + 1))],
  [/longer than 8388608 bytes/, () => parseImaList(Buffer.alloc(8 * MiB + 1))],
  [/entry 1 is not in/, () => parseImaList(join(`10 ${'1'.repeat(40)} ima-ng sha1:00 `, filled(7 * MiB, 'a'), ' z\n'))],
  [/entry 1 is not in/, () => parseImaList(join(filled(8 * MiB - 2, '\n'), 'z\n'))],
  [/at most 16/, () => parseAttest(join(manyBanks, filled(8 * MiB, join(hex('000b'), Buffer.alloc(256, 255)))))],
  [/longer than 8192 bytes/, () => readCertificates(join(hex('30833ffff0'), filled(4 * MiB, hex('0500'))))],
  [/not enough entries/, () => decodeRecord(z.unknown(), join(hex('8201'), filled(5000, hex('9a01ffffff'))), 'it')],
  [
    /a record has at most/,
    () => decodeRecord(z.unknown(), join(hex('8201'), filled(12 * MiB, hex('9a000fffff'))), 'it'),
  ],
  [/policy is over 8.0 MiB/, () => openPolicy({ body: Buffer.alloc(8 * MiB + 1), signature: key }, key)],
  [/67108864/, () => openChanges(key, bomb())],
  [/at line 1048576/, () => decodeText(join(filled(MiB - 1, '\r'), hex('ff')), 'it')],
  [/is over 1.0 MiB/, () => invitationFile.read('/dev/zero')],
  [/is over 1.0 MiB/, () => invitationFile.parse('A'.repeat(MiB + 1))],
  [/there is no invitation/, () => invitationFile.parse('\ufdfa'.repeat(MiB))],
  [/more than one/, () => invitationFile.parse('BEGINSTREWINVITATIONENDSTREWINVITATION'.repeat(27_000))],
  [/too long/, () => parseDuration('1'.repeat(MiB))],
  [/line 1: there is no setting/, () => parseSettings(z.object({}), `a=1\n${'#a\n'.repeat(21_000)}`, 'it')],
]

for (const [message, run] of cases) {
  console.error(String(message))
  await assert.rejects(async () => run(), { kind: 'invalid', message })
}
