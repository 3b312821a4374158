import assert from 'node:assert/strict'
import { once } from 'node:events'
import { rmSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { test } from 'node:test'
import { ApprovalKey } from '../../../crypto/attestation/approval.ts'
import { releaseEventData, releaseState } from '../../../crypto/attestation/release.ts'
import { hash } from '../../../crypto/hash.ts'
import { encodeRecord } from '../../../crypto/record.ts'
import { counterIndices } from '../../../platform/tpm/counters.ts'
import { Esys, hierarchies, password, sessions } from '../../../platform/tpm/esys.ts'
import { openTpm } from '../../../platform/tpm/open.ts'
import { TpmQueue } from '../../../platform/tpm/queue.ts'
import { decodeSealed } from '../../../platform/tpm/seal.ts'
import { testRelease, testTpm } from '../../support/tpm.ts'

const authority = new ApprovalKey(hash('test', 'authority'))
const secret = hash('test', 'secret')
const terms = (era) => ({ approvalKey: authority.publicKey, era })
const approved = (name, era, key = authority) => key.approve(releaseState(name, [testRelease(name)]), era)

async function boot(machine, name) {
  await machine.reboot()
  await machine.tpm.extendPcr(15, releaseEventData(testRelease(name)))
}

async function sealedInA(t) {
  const machine = await testTpm(t)
  await boot(machine, 'A')
  return { machine, tpm: machine.tpm, sealed: await machine.tpm.seal(secret, terms(0)) }
}

async function reseal(tpm, era) {
  let stored
  await tpm.reseal(secret, terms(era), async (file) => {
    stored = file
  })
  return stored
}

const superseded = { name: 'DeniedError', message: /superseded/ }

test('a secret opens after an approved upgrade, and in no state before it is approved', async (t) => {
  const { machine, tpm, sealed } = await sealedInA(t)
  assert.deepEqual(await tpm.unseal(sealed, [approved('A', 0)]), { secret, era: 0 })
  await boot(machine, 'B')
  await assert.rejects(tpm.unseal(sealed, [approved('A', 0)]), {
    name: 'UnapprovedStateError',
    message: 'PCR 15 is not in an approved state',
  })
  assert.deepEqual((await tpm.unseal(sealed, [approved('A', 0), approved('B', 0)])).secret, secret)
})

test("the TPM takes no approval from another key, nor one state's for another", async (t) => {
  const { tpm, sealed } = await sealedInA(t)
  const refused = { name: 'UnapprovedStateError', message: /does not accept the signature/ }
  await assert.rejects(tpm.unseal(sealed, [approved('A', 0, new ApprovalKey(hash('test', 'other')))]), refused)
  await assert.rejects(tpm.unseal(sealed, [{ ...approved('A', 0), approvals: approved('B', 0).approvals }]), refused)
})

test('a retired state opens nothing, even with the old file and the old signature', async (t) => {
  const { machine, tpm, sealed } = await sealedInA(t)
  const old = approved('A', 0)
  await boot(machine, 'B')
  const resealed = await reseal(tpm, 1)
  assert.deepEqual(await tpm.unseal(resealed, [approved('B', 1)]), { secret, era: 1 })
  await boot(machine, 'A')
  await assert.rejects(tpm.unseal(sealed, [old]), superseded)
  await assert.rejects(tpm.unseal(resealed, [old]), /no approval for seal generation 1/)
  const relabelled = { ...old, approvals: [{ ...old.approvals[0], generation: 1 }] }
  await assert.rejects(tpm.unseal(resealed, [relabelled]), /does not accept the signature/)
})

test('it is the TPM that refuses a superseded file, whatever the software is told of the counter', async (t) => {
  const { tpm, sealed } = await sealedInA(t)
  await reseal(tpm, 1)
  const run = Esys.prototype.run
  let skipsCounter = false
  t.mock.method(Esys.prototype, 'run', async function (command, ...rest) {
    if (command === 'NV_Read') return [Buffer.concat([Buffer.of(0, 8), decodeSealed(sealed).limit])]
    return command === 'PolicyNV' && skipsCounter ? [] : run.call(this, command, ...rest)
  })
  await assert.rejects(tpm.unseal(sealed, [approved('A', 0)]), /the TPM refused PolicyNV/)
  skipsCounter = true
  await assert.rejects(tpm.unseal(sealed, [approved('A', 0)]), /the TPM refused Unseal: .*policy check failed/)
})

test('removing the counter does not bring an old file back', async (t) => {
  const { machine, tpm, sealed } = await sealedInA(t)
  await reseal(tpm, 1)
  const queue = await TpmQueue.open(machine.tcti)
  await queue.run(async (esys) =>
    esys.run('NV_UndefineSpace', [hierarchies.owner, await esys.nvIndex(counterIndices.seal), ...sessions(password)]),
  )
  await queue.close()
  await assert.rejects(tpm.unseal(sealed, [approved('A', 0)]), superseded)
})

test('a crash on either side of storing the new file leaves one that opens', async (t) => {
  const { machine, tpm, sealed } = await sealedInA(t)
  const states = [approved('A', 1)]
  await assert.rejects(
    tpm.reseal(secret, terms(1), () => Promise.reject(new Error('disk full'))),
    /disk full/,
  )
  assert.deepEqual(await tpm.unseal(sealed, states), { secret, era: 0 })

  let stored
  const storeThenLosePower = (file) => {
    stored = file
    return machine.swtpm.stop()
  }
  await assert.rejects(tpm.reseal(secret, terms(1), storeThenLosePower), { name: 'UnavailableError' })
  await boot(machine, 'A')
  assert.deepEqual(await tpm.unseal(stored, states), { secret, era: 1 })
  await assert.rejects(tpm.unseal(sealed, states), superseded)
  assert.deepEqual(await tpm.unseal(stored, states), { secret, era: 1 })
})

test('a peer that missed several retirements opens in a state approved since', async (t) => {
  const { machine, tpm, sealed } = await sealedInA(t)
  await boot(machine, 'D')
  assert.deepEqual(await tpm.unseal(sealed, [approved('D', 3)]), { secret, era: 0 })
})

test('a sealed file opens nothing on another TPM in the same state', async (t) => {
  const [{ sealed }, other] = [await sealedInA(t), await sealedInA(t)]
  const states = [approved('A', 0)]
  await assert.rejects(other.tpm.unseal(sealed, states), { name: 'DeniedError', message: /another TPM/ })
  const renamed = encodeRecord({ ...decodeSealed(sealed), parent: decodeSealed(other.sealed).parent })
  await assert.rejects(other.tpm.unseal(renamed, states), { name: 'DamagedError' })
})

test('a TPM that has taken the place of the first is not given the secret to seal again', async (t) => {
  const { machine, tpm, sealed } = await sealedInA(t)
  const restarted = await openTpm(machine.tcti)
  t.after(() => restarted.close())
  await restarted.unseal(sealed, [approved('A', 0)])
  await machine.swtpm.stop()
  rmSync(machine.folder, { recursive: true })
  await boot(machine, 'A')
  for (const holder of [tpm, restarted])
    await assert.rejects(reseal(holder, 1), { name: 'DeniedError', message: /another TPM/ })
})

test('damage to any field of a sealed file is named, and does not move the counter', async (t) => {
  const { tpm, sealed } = await sealedInA(t)
  const states = [approved('A', 1)]
  const fields = decodeSealed(sealed)
  const flipped = (bytes) => bytes.map((byte, at) => (at === bytes.length - 1 ? byte ^ 0x40 : byte))
  const changes = ['approvalKey', 'limit', 'unique', 'wrapped'].map((name) => ({ [name]: flipped(fields[name]) }))
  for (const change of [...changes, { generation: 1 }, { wrapped: Uint8Array.of(9) }]) {
    await assert.rejects(tpm.unseal(encodeRecord({ ...fields, ...change }), states), { name: 'DamagedError' })
  }
  await assert.rejects(tpm.unseal(sealed.subarray(0, 40), states), { name: 'InvalidError' })
  assert.deepEqual((await tpm.unseal(sealed, states)).secret, secret)
})

test('the secret never crosses to or from the TPM in the clear', async (t) => {
  const { machine } = await sealedInA(t)
  const traffic = []
  for (const suffix of ['', '.ctrl']) {
    const tap = createServer((near) => {
      const far = connect(join(machine.folder, `socket${suffix}`))
      for (const side of [near, far]) side.on('data', (part) => traffic.push(part)).on('error', () => side.destroy())
      near.pipe(far).pipe(near)
    })
    await once(tap.listen(join(machine.root, `tap${suffix}`)), 'listening')
    t.after(() => tap.close())
  }
  const tpm = await openTpm(`swtpm:path=${join(machine.root, 'tap')}`)
  const sealed = await tpm.seal(secret, terms(0))
  assert.deepEqual((await tpm.unseal(sealed, [approved('A', 0)])).secret, secret)
  await tpm.close()
  assert.ok(Buffer.concat(traffic).includes(decodeSealed(sealed).wrapped))
  assert.ok(!Buffer.concat(traffic).includes(secret))
})

test("the folder's counter rises by one, outlasts a power cut, and leaves the seal alone", async (t) => {
  const { machine, tpm, sealed } = await sealedInA(t)
  const counter = tpm.folderCounter
  assert.equal(await counter.read(), undefined)
  assert.equal(await counter.read(), undefined)
  const first = await counter.advance()
  assert.deepEqual(await Promise.all([counter.advance(), counter.advance()]), [first + 1, first + 2])
  // An index that counted against dictionary attacks would be locked after three.
  for (let cuts = 1; cuts <= 5; cuts++) {
    await machine.reboot()
    assert.equal(await counter.advance(), first + 2 + cuts)
  }
  await boot(machine, 'A')
  assert.deepEqual(await tpm.unseal(sealed, [approved('A', 0)]), { secret, era: 0 })
  await reseal(tpm, 1)
  assert.equal(await counter.read(), first + 7)
})
