// What the compiler reads out of a pattern. pattern.ts reads the same at run time.

type Levels<Text extends string> = Text extends `${infer First}/${infer Rest}` ? [First, ...Levels<Rest>] : [Text]

/** A level's param. `Bare` has an element for each bare wildcard before it. */
type KeyOf<Level, Bare extends unknown[]> = Level extends '+' | '#'
  ? Bare['length']
  : Level extends `${':' | '+' | '#'}${infer Name}`
    ? Name
    : never

type After<Level, Bare extends unknown[]> = Level extends '+' ? [...Bare, Level] : Bare

type Captures<List, Many, Bare extends unknown[] = []> = List extends [infer Level, ...infer Rest]
  ? { [Key in KeyOf<Level, Bare>]: Level extends `#${string}` ? Many : string } & Captures<
      Rest,
      Many,
      After<Level, Bare>
    >
  : unknown

type Merged<T> = { [Key in keyof T]: T[Key] } & {}

/** The params of a pattern: a string for one level, and a list for `#`. */
export type Params<Pattern extends string, Many = string[]> = string extends Pattern
  ? Record<string, string | Many>
  : Merged<Captures<Levels<Pattern>, Many>>

/** What `build` and `publish` take. */
export type GivenParams<Pattern extends string> = keyof Params<Pattern> extends never
  ? Record<string, never>
  : Params<Pattern, readonly string[]>

type Filled<List, Given, Bare extends unknown[] = []> = List extends [infer Level, ...infer Rest]
  ? [KeyOf<Level, Bare>] extends [never]
    ? [Level, ...Filled<Rest, Given, Bare>]
    : Given[KeyOf<Level, Bare> & keyof Given] extends infer Value
      ? Value extends readonly unknown[]
        ? Value
        : [Value, ...Filled<Rest, Given, After<Level, Bare>>]
      : never
  : []

type Slashed<List> = List extends readonly [infer First extends string, ...infer Rest]
  ? `/${First}${Slashed<Rest>}`
  : List extends readonly []
    ? ''
    : string

/** The topic name that these params make of a pattern. */
export type Built<Pattern extends string, Given> = string extends Pattern
  ? string
  : Slashed<Filled<Levels<Pattern>, Given>> extends `/${infer Name}`
    ? Name
    : string
