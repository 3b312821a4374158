import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { evidenceSchema } from '../../../crypto/attestation/evidence.ts'
import { areaHeader, parsePublicArea } from '../../../crypto/attestation/public-area.ts'
import { releaseState } from '../../../crypto/attestation/release.ts'
import { stateOf, verifyEvidence } from '../../../crypto/attestation/verify.ts'
import { algorithms, sized, u16, u32 } from '../../../crypto/attestation/wire.ts'
import { toHex } from '../../../crypto/bytes.ts'
import { hash } from '../../../crypto/hash.ts'
import { decodeRecord, encodeRecord } from '../../../crypto/record.ts'
import { systemDisk } from '../../../platform/disk.ts'
import { Esys } from '../../../platform/tpm/esys.ts'
import { createPrimary } from '../../../platform/tpm/keys.ts'
import { gatherEvidence, measureRelease, releaseEvent } from '../../../platform/tpm/measure.ts'
import { quote } from '../../../platform/tpm/pcrs.ts'
import { TpmQueue } from '../../../platform/tpm/queue.ts'
import { provide } from '../../../platform/tpm/software/packages.ts'
import { imaEntry, testRelease, testTpm } from '../../support/tpm.ts'

const qualifyingData = hash('test', 'challenge')
const selection = { bank: 'sha256', indices: [15] }
const [a, b] = [testRelease('A'), testRelease('B')]
const stateA = releaseState('A', [a])

async function runningA(t) {
  const machine = await testTpm(t)
  const { tpm } = machine
  const disk = systemDisk(join(machine.root, 'peer'))
  const releaseLog = await measureRelease(tpm, disk, a)
  const expected = { attestationKey: await tpm.attestationKey(), qualifyingData, states: [stateA] }
  const gather = (sources = {}, pcrs = selection) =>
    gatherEvidence(tpm, qualifyingData, pcrs, { releaseLog, ...sources })
  return { ...machine, disk, expected, gather }
}

const denied = (message) => (error) => error.kind === 'denied' && (assert.match(error.message, message) ?? true)

test('evidence proves the predicted state, and the reset count shows a reboot', async (t) => {
  const { tpm, disk, reboot, expected, gather } = await runningA(t)
  const before = verifyEvidence(decodeRecord(evidenceSchema, encodeRecord(await gather()), 'evidence'), expected)
  assert.equal(before.state, stateA)
  await reboot()
  await measureRelease(tpm, disk, a)
  assert.equal(verifyEvidence(await gather(), expected).resetCount, before.resetCount + 1)
})

test('each way of cheating is refused with its reason', async (t) => {
  const { tpm, expected, gather } = await runningA(t)
  const honest = await gather()
  const refuses = (evidence, changes, reason) =>
    assert.throws(() => verifyEvidence(evidence, { ...expected, ...changes }), denied(reason))
  refuses(honest, { qualifyingData: hash('test', 'later') }, /wrong qualifying data/)
  refuses(honest, { attestationKey: await (await testTpm(t)).tpm.attestationKey() }, /bad signature/)
  refuses({ ...honest, releaseLog: [b] }, {}, /the release log does not replay/)
  refuses({ ...honest, releaseLog: [] }, {}, /the release log does not replay/)
  refuses(honest, { states: [releaseState('B', [b])] }, /^PCR 15 is not in an approved state: event 1 \(strew A, /)
  refuses(honest, { states: [releaseState('AB', [a, b])] }, /its log ends after 1 of the 2 events of state "AB"/)
  refuses(honest, { states: [] }, /approves no state/)
  refuses(await gather({}, { bank: 'sha256', indices: [14] }), {}, /leaves out PCR 15/)

  await tpm.extendPcr(15, Buffer.from('a debugger'))
  const tampered = await gather()
  refuses(tampered, {}, /^PCR 15 is not in an approved state: the release log does not replay/)
  refuses({ ...tampered, quote: { ...tampered.quote, pcrs: honest.quote.pcrs } }, {}, /not those that the quote signs/)
  assert.throws(() => stateOf('tampered', tampered), denied(/does not replay/))
})

test('an approved value in a PCR that software can reset does not pass for PCR 15', async (t) => {
  const { expected, gather } = await runningA(t)
  const evidence = await gather({}, { bank: 'sha256', indices: [16] })
  evidence.quote.pcrs[0].index = 15
  const states = [releaseState('nothing', [])]
  assert.throws(() => verifyEvidence(evidence, { ...expected, states }), denied(/not those that the quote signs/))
})

test('all 24 PCRs are quoted in either bank', async (t) => {
  const { expected, gather } = await runningA(t)
  for (const bank of ['sha256', 'sha384']) {
    const evidence = await gather({}, { bank, indices: [...Array(24).keys()].reverse() })
    assert.equal(evidence.quote.pcrs.length, 24)
    assert.equal(
      verifyEvidence(evidence, { ...expected, states: [stateA, releaseState('A', [a], bank)] }).state.bank,
      bank,
    )
  }
})

test('quotes by RSA-PSS and P-384 keys verify', async (t) => {
  const queue = await TpmQueue.open((await runningA(t)).tcti)
  const flags = ['fixedTPM', 'fixedParent', 'sensitiveDataOrigin', 'userWithAuth', 'restricted', 'sign']
  const { rsa, ecc, rsapss, ecdsa, sha256, null: none } = algorithms
  for (const template of [
    [areaHeader(rsa, flags), u16(none, rsapss, sha256, 2048), u32(0), sized()],
    [areaHeader(ecc, flags), u16(none, ecdsa, sha256, 4, none), sized(), sized()],
  ]) {
    await queue.run(async (esys) => {
      const key = await createPrimary(esys, 'endorsement', Buffer.concat(template))
      const evidence = { quote: await quote(esys, key.handle, qualifyingData, selection), releaseLog: [a] }
      const expected = { attestationKey: key.publicArea, qualifyingData, states: [stateA] }
      assert.equal(verifyEvidence(evidence, expected).state, stateA)
    })
  }
  await queue.close()
})

test('tpm2_checkquote accepts our quote, for its own challenge only', async (t) => {
  const { root, expected, gather } = await runningA(t)
  const { quote } = await gather()
  const pem = parsePublicArea(expected.attestationKey, 'the key').key.export({ format: 'pem', type: 'spki' })
  const files = { public: pem, message: quote.attest, signature: quote.signature }
  for (const [name, content] of Object.entries(files)) writeFileSync(join(root, name), content)
  const { program, env } = await provide('tools')
  const args = [...Object.keys(files).map((name) => `--${name}=${name}`), '--hash-algorithm=sha256']
  const check = (data) => spawnSync(program('tpm2_checkquote'), [...args, '-q', toHex(data)], { cwd: root, env })
  assert.equal(check(qualifyingData).status, 0)
  assert.match(check(hash('test', 'later')).stderr.toString(), /nonce/)
})

test('a daemon that restarts does not measure itself twice, even without its log', async (t) => {
  const { tpm, root, disk, expected, gather } = await runningA(t)
  assert.deepEqual(await measureRelease(tpm, disk, a), [a])
  writeFileSync(join(root, 'peer', 'release-log'), 'damaged')
  assert.deepEqual(await measureRelease(tpm, disk, a), [a])
  assert.equal(verifyEvidence(await gather(), expected).state, stateA)
})

test('a new release shows on top of the old until a reboot, though the first try crashed', async (t) => {
  const { tpm, disk, reboot, expected, gather } = await runningA(t)
  const crashing = { ...tpm, extendPcr: () => Promise.reject(new Error('killed')) }
  await assert.rejects(measureRelease(crashing, disk, b), /killed/)
  await measureRelease(tpm, disk, b)
  const releaseLog = await measureRelease(tpm, disk, b)
  const evidence = await gather({ releaseLog })
  const states = [releaseState('B', [b]), stateA]
  assert.throws(() => verifyEvidence(evidence, { ...expected, states }), denied(/event 2 \(strew B, .* state "A"/))
  await reboot()
  const rebooted = await gather({ releaseLog: await measureRelease(tpm, disk, b) })
  assert.equal(verifyEvidence(rebooted, { ...expected, states }).state.name, 'B')
})

test('a release does not pass for the one that was measured from another folder', async (t) => {
  const { tpm, root, disk, reboot, expected, gather } = await runningA(t)
  await reboot()
  await measureRelease(tpm, systemDisk(join(root, 'other')), b)
  await measureRelease(tpm, disk, a)
  const evidence = await gather({ releaseLog: [b] })
  assert.throws(() => verifyEvidence(evidence, { ...expected, states: [releaseState('B', [b])] }), denied(/PCR 15/))
})

test("a release's digest follows its names and contents, and not its place", async (t) => {
  const { root } = await testTpm(t)
  const digestOf = async (place, name, content) => {
    const folder = join(root, place)
    mkdirSync(join(folder, 'chunks'), { recursive: true })
    writeFileSync(join(folder, 'chunks', name), content)
    const { digest } = await releaseEvent('strew', [folder])
    rmSync(folder, { recursive: true })
    return toHex(digest)
  }
  const first = await digestOf('here', 'main.js', 'one')
  assert.equal(await digestOf('there', 'main.js', 'one'), first)
  assert.notEqual(await digestOf('here', 'main.js', 'two'), first)
  assert.notEqual(await digestOf('here', 'other.js', 'one'), first)
  await assert.rejects(releaseEvent('strew', [join(root, 'absent')]), { name: 'NotFoundError' })
})

test('an IMA list that grows during and after the quote raises no alarm, and a file that is not allowed does', async (t) => {
  const { tpm, root, expected, gather } = await runningA(t)
  const [init, shell, implant] = ['/init', '/bin/sh', '/tmp/implant'].map((path) => imaEntry(path))
  const imaListPath = join(root, 'ima')
  writeFileSync(imaListPath, Buffer.concat([init.bytes, shell.bytes, implant.bytes]))
  await tpm.extendPcr(10, init.data)
  const run = Esys.prototype.run
  const racing = t.mock.method(Esys.prototype, 'run', async function (command, ...rest) {
    if (command === 'Quote') {
      racing.mock.restore()
      await this.run('PCR_Event', [10, 0xff, 0xfff, 0xfff, ['TPM2B_EVENT', sized(shell.data)]], [null])
    }
    return run.call(this, command, ...rest)
  })
  const withIma = { ...expected, imaAllowList: { digests: [init.digest, shell.digest], ignoredFolders: [] } }
  const gatherIma = (sources = { imaListPath }) => gather(sources, { bank: 'sha256', indices: [10, 15] })
  assert.equal(verifyEvidence(await gatherIma(), withIma).state, stateA)

  await tpm.extendPcr(10, implant.data)
  for (const [evidence, reason] of [
    [await gatherIma(), /IMA measured \/tmp\/implant .* not on the allow-list/],
    [await gatherIma({}), /no IMA list/],
    [await gather({ imaListPath }), /leaves out PCR 10/],
  ]) {
    assert.throws(() => verifyEvidence(evidence, withIma), denied(reason))
  }
})
