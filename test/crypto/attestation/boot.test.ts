import assert from 'node:assert/strict'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { ApprovalKey } from '../../../crypto/attestation/approval.ts'
import { parseBootLog } from '../../../crypto/attestation/boot-log.ts'
import { approvedStateSchema, maxApprovals } from '../../../crypto/attestation/evidence.ts'
import { inspectBootLog, inspectQuotes } from '../../../crypto/attestation/inspect.ts'
import { releaseState } from '../../../crypto/attestation/release.ts'
import { stateOf, verifyEvidence } from '../../../crypto/attestation/verify.ts'
import { hash } from '../../../crypto/hash.ts'
import { cloudEvidence, skip, tpmVectors, vector } from '../../support/tpm-vectors.ts'

const linux = 'gce-cos-85-nonce9009'

test('real boot logs replay to their recorded PCRs in every bank', { skip }, () => {
  const names = readdirSync(join(tpmVectors, 'eventlogs')).filter((name) => name.endsWith('.bin'))
  assert.ok(names.length >= 7)
  for (const name of names) {
    const recorded = JSON.parse(vector(`eventlogs/${name.replace('.bin', '.pcrs.json')}`))
    assert.deepEqual(inspectBootLog(vector(`eventlogs/${name}`)).pcrs, recorded, name)
  }
})

test("the unused end of the firmware's buffer is ignored, and a log that is cut short is not", { skip }, () => {
  const log = vector('eventlogs/glinux-alex.bin')
  for (const filler of [0, 0xff]) {
    assert.deepEqual(parseBootLog(Buffer.concat([log, Buffer.alloc(501, filler)])), parseBootLog(log))
  }
  assert.throws(() => parseBootLog(log.subarray(0, -3)), { name: 'InvalidError', message: /ends inside/ })
})

test('real RSA quotes verify over SHA-256 and SHA-384, and their logs replay', { skip }, () => {
  for (const name of [linux, 'gce-cos-85-no-nonce']) {
    for (const bank of ['sha256', 'sha384']) {
      const { evidence, expected } = cloudEvidence(name, bank)
      const state = stateOf('known good', evidence)
      assert.equal(state.pcrs.filter(({ events }) => events.length > 0).length, 10)
      assert.equal(verifyEvidence(evidence, { ...expected, states: [state] }).state, state)
    }
  }
})

test('SHA-1 is refused by name: as the bank, as the signature and as the whole log', { skip }, () => {
  const [{ refusal }] = inspectQuotes(JSON.parse(vector(`quotes/${linux}.json`))).quotes
  assert.match(refusal, /SHA-1 bank only/)
  const windows = JSON.parse(vector('quotes/gce-windows.json'))
  assert.match(inspectQuotes(windows).quotes[0].refusal, /signed with SHA-1 only/)
  const replayed = Object.entries(inspectBootLog(vector('quotes/gce-windows.eventlog.bin')).pcrs.sha1)
  assert.equal(replayed.filter(([index, value]) => windows.quotes[0].pcrs[index] === value).length, 8)

  const { evidence, expected } = cloudEvidence(linux, 'sha256')
  const states = [stateOf('known good', evidence)]
  const bootLog = vector('eventlogs/debian-10.bin')
  assert.throws(() => verifyEvidence({ ...evidence, bootLog }, { ...expected, states }), /boot log has SHA-1 only/)
})

test('a refusal names the PCR and the first event that differs', { skip }, () => {
  const { evidence, expected } = cloudEvidence(linux, 'sha256')
  const state = stateOf('last week', evidence)
  const loaders = state.pcrs.find(({ index }) => index === 4)
  loaders.value = hash('test', 'other value')
  loaders.events[2] = hash('test', 'other loader')
  assert.throws(() => verifyEvidence(evidence, { ...expected, states: [state] }), {
    kind: 'denied',
    message:
      /^PCR 4 is not in an approved state: event 3 \(EV_EFI_BOOT_SERVICES_APPLICATION .*\.efi\) .* "last week"$/i,
  })
})

test('a boot log from another machine, or a broken one, is refused', { skip }, () => {
  const { evidence, expected } = cloudEvidence(linux, 'sha256')
  const verify = (bootLog) => () =>
    verifyEvidence({ ...evidence, bootLog }, { ...expected, states: [stateOf('known good', evidence)] })
  assert.throws(verify(vector('eventlogs/rhel8-uefi.bin')), {
    name: 'DeniedError',
    message: /boot log does not replay/,
  })
  assert.throws(verify(evidence.bootLog.subarray(0, 100)), { name: 'DeniedError', message: /boot log is malformed/ })
})

test('a PCR that the running system extends past the boot log is judged by its value', { skip }, () => {
  const { evidence, expected } = cloudEvidence(linux, 'sha256')
  const bootLog = Buffer.from(evidence.bootLog)
  parseBootLog(bootLog).events.findLast(({ pcr }) => pcr === 9).digests.sha256[0] ^= 1
  const state = stateOf('known good', { ...evidence, bootLog })
  assert.deepEqual(state.pcrs.find(({ index }) => index === 9).events, [])
  assert.equal(verifyEvidence({ ...evidence, bootLog }, { ...expected, states: [state] }).state, state)
})

test('an approval covers the latest eras, and never a PCR that cannot be sealed to', () => {
  const key = new ApprovalKey(hash('test', 'authority'))
  const state = releaseState('empty', [])
  const { approvals } = approvedStateSchema.parse(key.approve(state, 100))
  assert.deepEqual([approvals[0].generation, approvals.at(-1).generation], [100, 101 - maxApprovals])
  for (const index of [10, 16, 23]) {
    const unfit = { ...state, pcrs: [{ ...state.pcrs[0], index }] }
    assert.throws(() => key.approve(unfit, 0), { name: 'InvalidError', message: new RegExp(`PCR ${index}`) })
  }
})
