import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { Dice } from '../../simulations/experiments/dice.ts'
import { settingsOf } from '../../simulations/experiments/experiment.ts'
import { chainLockout } from '../../simulations/experiments/healing.ts'
import { sampleLockouts } from '../../simulations/experiments/healing-events.ts'
import { keys } from '../../simulations/experiments/keys.ts'
import { lossChance } from '../../simulations/experiments/markov.ts'
import { plan } from '../../simulations/experiments/plan.ts'

const day = 1 / 365
const calm = { t: 3, m: 5, loss: 0.1, absences: [], grace: day, spareTime: 0, changeTime: day / 1e4 }
const run = (experiment, typed) => experiment.run(settingsOf(experiment, typed), { seed: '1', progress() {} })
const near = (actual, expected, share) =>
  assert.ok(Math.abs(actual - expected) <= share * expected, `${actual} is not within ${share} of ${expected}`)

function sampled(seats, years, count) {
  const { vaults, locked } = sampleLockouts(seats, years, new Dice('1'), count, Infinity)
  return locked / vaults
}

test('a lockout is as rare as two more losses before the first is replaced', () => {
  const expected = (wait) => (10 * 5 * 4 * 3 * 0.1 ** 3 * wait ** 2) / 2
  near(chainLockout(calm, 10), expected(day), 0.01)
  near(chainLockout({ ...calm, spareTime: 2 * day }, 10), expected(3 * day), 0.02)
})

test('the chain agrees with the event model, also where absences block changes and leave servers behind', () => {
  const harsh = { ...calm, loss: 2, grace: 10 * day, changeTime: day / 24 }
  const restless = { ...harsh, absences: [{ rate: 12, years: 5 * day }] }
  const [quiet, disturbed] = [sampled(harsh, 1, 3000), sampled(restless, 1, 2500)]
  near(chainLockout(harsh, 1), quiet, 0.2)
  near(chainLockout(restless, 1), disturbed, 0.25)
  assert.ok(disturbed > 1.3 * quiet, `${disturbed} against ${quiet}`)
})

test('to change one seat in a grace period costs no safety, since all overdue seats change at the brink', () => {
  const wide = { ...calm, t: 5, m: 9, loss: 3, grace: 15 * day }
  near(sampled(wide, 1, 2000), chainLockout({ ...wide, grace: 0, spareTime: 15 * day }, 1), 0.2)
})

test('a vault is lost with its key or with any segment, and with no spare it fares as without healing', () => {
  const { summary } = run(keys, { trials: 1, size: '100GiB' })
  assert.ok(summary.lockedOutExact < 1e-5 && summary.exposedExact < 1e-4)
  const segment = lossChance({ k: 4, n: 8, deathRate: 0.23, repairRate: 365 / 1.25 }, 10)
  near(summary.vaultLoss, summary.lockedOutExact + 6402 * segment, 1e-3)
  const unhealed = run(keys, { trials: 1, heal: 'off' }).summary.lockedOutExact
  near(unhealed, 0.7364, 1e-3)
  near(sampled({ ...calm, spareTime: 10 }, 10, 2000), unhealed, 0.05)
})

test('a plan takes more key servers where spares are slow, and owns up where the key will not last', () => {
  const planned = (typed) => run(plan, { availability: '99.99%', ...typed }).summary
  assert.deepEqual([planned({}).threshold, planned({ spareTime: '7d' }).threshold], ['3/5', '4/7'])
  const { thresholdMeetsGoal, vaultLoss } = planned({ heal: 'off' })
  assert.ok(!thresholdMeetsGoal && vaultLoss > 0.5)
})

test('--heal takes its three words and no other', () => {
  const check = (heal) => {
    if (['any', 'listed', 'off'].includes(heal)) assert.equal(settingsOf(keys, { heal }).heal, Number(heal !== 'off'))
    else assert.throws(() => settingsOf(keys, { heal }), { name: 'InvalidError', message: /--heal/ })
  }
  fc.assert(fc.property(fc.oneof(fc.string(), fc.constantFrom('any', 'listed', 'off', 'toString')), check), { seed: 1 })
})
