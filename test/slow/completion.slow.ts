import assert from 'node:assert/strict'
import { execFile, execFileSync, spawnSync } from 'node:child_process'
import fs from 'node:fs'
import { delimiter, dirname, join } from 'node:path'
import { after, before, test } from 'node:test'
import { promisify } from 'node:util'
import fc from 'fast-check'
import { isRemote } from '../../cli/arguments.ts'
import { quoted, replacements, splitLine } from '../../cli/completion/bash-words.ts'
import { suggest } from '../../cli/completion/suggest.ts'
import { buildProgram } from '../../cli/program.ts'
import { openClient } from '../../owner-client/index.ts'
import { isVaultName } from '../../owner-client/parts/paths.ts'
import { startDevnet, strewScript } from '../support/devnet.ts'
import { fuzz } from '../support/fuzz.ts'

const odd = `é $(touch ran) \`touch ran\`; it's "a" *\\ !! {a,b}`
let network, me, bin

before(async () => {
  network = await startDevnet({ storage: 2, keyservers: 1, auditors: 0 })
  me = await network.user()
  await using client = await openClient({ home: me.home })
  for (const name of ['photos', 'my work', odd])
    await client.createVault(name, { code: { k: 1, n: 2 }, threshold: { t: 1, m: 1 } })
  await client.close()
  await network.down()
  bin = network.scratch()
  fs.symlinkSync(strewScript, join(bin, 'strew'))
  fs.writeFileSync(join(me.cwd, 'local file.txt'), '')
})
after(() => network.close())

const lacks = (name) => spawnSync(name, ['--version']).error && `${name} is not installed`

/** Keys, and the arguments that the command gets when Enter follows them. */
const typing = [
  ['vau\tresh\tph\t--repl\tx', ['vault', 'reshare', 'photos', '--replace', 'x']],
  ['put loc\tph\tdir/', ['put', 'local file.txt', 'photos:dir/']],
  ['get é\ta', ['get', `${odd}:a`]],
  ['share my\\ w\tu --role wr\t', ['share', 'my work', 'u', '--role', 'writer']],
  ['log "my w\t', ['log', 'my work']],
]

// Each loads the script, and hides the command behind a function that records its arguments.
const record = `printf '%s\\t' "$@" >> "$RECORD"; echo >> "$RECORD"`
const shells = {
  bash: ['bash --norc -i', `eval "$(strew completion bash)"; strew() { ${record}; }`],
  zsh: ['zsh -f -i', `eval "$(strew completion zsh)"; strew() { ${record}; }`],
  fish: ['fish -i', `strew completion fish | source; function strew; ${record.replace('"$@"', '$argv')}; end`],
}

for (const [shell, [start, setUp]] of Object.entries(shells)) {
  const skip = lacks(shell) || lacks('script')
  test(`in ${shell}, Tab completes commands, files and vault names as text, with no network`, { skip }, async () => {
    const HOME = network.scratch()
    // Without this folder, fish starts a long job in the background to fill it.
    fs.mkdirSync(join(HOME, '.local/share/fish/generated_completions'), { recursive: true })
    const PATH = [bin, dirname(process.execPath), process.env.PATH].join(delimiter)
    const env = { HOME, PATH, STREW_HOME: me.home, RECORD: join(HOME, 'record'), TERM: 'dumb', LANG: 'C.UTF-8' }
    const running = promisify(execFile)('script', ['-qec', start, '/dev/null'], { cwd: me.cwd, env, timeout: 120_000 })
    running.child.stdin.write([setUp, ...typing.map(([keys]) => `strew ${keys}`), 'exit', ''].join('\n'))
    const { stdout } = await running
    const recorded = fs.readFileSync(env.RECORD, 'utf8').trimEnd().split('\t\n')
    assert.deepEqual(
      recorded.map((line) => line.split('\t')),
      typing.map(([, args]) => args),
      `${recorded.join('\n')}\n${stdout}`,
    )
    assert.deepEqual(fs.readdirSync(me.cwd), ['local file.txt'])
  })
}

test('each place on the line is offered what fits there', async () => {
  const program = await buildProgram()
  const offered = async (line) => {
    const words = line.split(' ')
    const found = await suggest(program, words.slice(0, -1), words.at(-1), async () => ['v', 'evil\x1b[2J'])
    return [...found.words, ...(found.files ? ['FILES'] : [])].join(' ')
  }
  const expected = {
    'put ': 'FILES',
    'put a b ': 'v: FILES',
    'put --if-version ': '',
    'get --range 0-1 ': 'v:',
    'get v:a ': 'FILES',
    'get v:a b ': '',
    'rm -- -': 'v:',
    'audit ': 'run delegate export public help v',
    'audit v -': '--json --full --help',
    'vault create ': '',
    'gateway key create --vault=': '--vault=v',
    'help recovery ': 'set help',
    'devnet add ': 'storage keyserver auditor',
  }
  for (const [line, words] of Object.entries(expected)) assert.equal(await offered(line), words, line)
})

test('with no device, completion offers no names and makes no home', async () => {
  const home = join(network.scratch(), 'none')
  const { stdout } = await me.ok(['__complete', 'zsh', '--', 'strew', 'ls', ''], { env: { STREW_HOME: home } })
  assert.deepEqual([stdout, fs.existsSync(home)], ['no files\n', false])
})

test('bash is given only the part of a name that follows its last word break', () => {
  assert.deepEqual(replacements('strew ls a\\ b@u', '@u', ['a b@user:', 'other:']), ['@user:'])
  assert.deepEqual(replacements('strew ls v:', '', ['v:']), [])
})

const text = fc.string({ unit: fc.constantFrom(...'ab é😀\'"\\$`!*?~#&;|<>(){}[]=:/@,-'), minLength: 1 })

test('any quoted text is one word of that text, to our parser and to bash', { skip: lacks('bash') }, async () => {
  const words = new Map()
  const property = fc.property(text, fc.constantFrom('', '"', "'"), (name, open) => {
    const inside = quoted(name, open || undefined)
    if (inside === undefined) return assert.ok(open)
    assert.deepEqual(splitLine(`strew  ${open}${inside}`), { words: ['strew', name], open: open || undefined })
    if (words.size < 300) words.set(open + inside + open, name)
  })
  await fuzz(property, 300)
  const printed = execFileSync('bash', ['-c', `printf '%s\\n' ${[...words.keys()].join(' ')}`], { cwd: bin })
  assert.deepEqual(String(printed).split('\n').slice(0, -1), [...words.values()])
})

test('any line gets an answer, and any vault name makes a remote path', async () => {
  const program = await buildProgram()
  const word = fc.oneof(text, fc.constantFrom('put', 'vault', 'audit', 'help', '--', '--range', '--vault='))
  const property = fc.asyncProperty(fc.array(word), text, async (typed, name) => {
    const { words } = splitLine(typed.join(' '))
    await suggest(program, words.slice(0, -1), words.at(-1), async () => [name])
    assert.ok(!isRemote(`./${name}`) && (!isVaultName(name) || isRemote(`${name}:`)))
  })
  await fuzz(property)
})
