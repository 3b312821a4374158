import { parse, TomlError } from 'smol-toml'
import type * as z from 'zod'
import { InvalidError } from '../crypto/errors.ts'

/** The parser gives no positions, so a setting starts after the longest run of lines that parses without it. */
function lineOfSetting(lines: readonly string[], key: string): number | undefined {
  const lacksKey = (count: number) => {
    try {
      return !Object.hasOwn(parse(lines.slice(0, count).join('\n')), key)
    } catch {
      return false
    }
  }
  // Each try parses the file again, so only the lines that could start the setting are tried.
  const couldStart = (line: string) => line.replace(/^[\s["']*/, '').startsWith(key)
  const index = lines.findLastIndex((line, at) => couldStart(line) && lacksKey(at) && !lacksKey(at + 1))
  return index < 0 ? undefined : index + 1
}

/** Parses flat TOML settings. Every error names the file and the line. */
export function parseSettings<Schema extends z.ZodObject>(
  schema: Schema,
  text: string,
  file: string,
): z.output<Schema> {
  let settings: Record<string, unknown>
  try {
    settings = parse(text)
  } catch (error) {
    if (!(error instanceof TomlError)) throw error
    const reason = error.message.split('\n')[0]?.replace('Invalid TOML document: ', '')
    const isPasted = /[\u00a0\u2018\u2019\u201c\u201d]/.test(text.split('\n')[error.line - 1] ?? '')
    const advice = isPasted ? '. It has a no-break space or a curly quote: type the line again.' : ''
    throw new InvalidError(`${file}, line ${error.line}: ${reason}${advice}`)
  }
  const fault = (key: string, reason: string) => {
    const line = lineOfSetting(text.split('\n'), key)
    return new InvalidError(`${file}${line ? `, line ${line}` : ''}: ${reason}`)
  }
  const unknown = Object.keys(settings).find((key) => !Object.hasOwn(schema.shape, key))
  if (unknown !== undefined) {
    throw fault(unknown, `there is no setting "${unknown}". The settings are ${Object.keys(schema.shape).join(', ')}.`)
  }
  const result = schema.safeParse(settings)
  if (result.success) return result.data
  const issue = result.error.issues[0]
  const key = String(issue?.path[0])
  throw fault(key, `${key}: ${issue?.message}`)
}
