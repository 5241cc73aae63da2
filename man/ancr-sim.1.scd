ancr-sim(1)

# NAME

ancr-sim - try cache policies on traces, workloads and models

# SYNOPSIS

*ancr-sim run* (*--trace* _FILE_ | *--workload* _NAME_) *--blocks* _N_,... [_OPTIONS_]

*ancr-sim advise* (*--trace* _FILE_ | *--workload* _NAME_) [_OPTIONS_]

*ancr-sim model* *--objects* _M_ *--size* _C_ [_OPTIONS_]

*ancr-sim paper* *ancr*|*qi-lru*|*glru*|*on-off* [_OPTIONS_]

# DESCRIPTION

*ancr-sim* plays block requests through the replacement policies of *ancrd*(8),
using the same code, and counts the misses and what they cost. It also predicts
hit ratios from analytic models, and repeats the experiments of the papers that
the policies come from. It touches no device and needs no server.

Sizes are written _4096_, _64k_, _1.5G_ or _2 GiB_, all in powers of 1024. The
same options and seed always give the same result.

# OPTIONS

*--json*
	After any command: print JSON instead of tables.

*--seed* _S_
	After any command: the seed of generated traffic and of the policies that
	are randomised (1, as in *ancrd*).

*-h*, *--help*
	Show help; after a command, that command's.

*-V*, *--version*
	Show the version.

# COMMANDS

## run

Play a trace or a workload through every chosen policy at every chosen size.
Each block that a request touches is one access, for reads and writes alike.
The input is read once, as a stream; progress shows if standard error is a
terminal. It takes the options under *INPUT*, and these:

*--policy* _A_,_B_,...
	Names from *POLICIES*, or *all* (*ancr*).

*--blocks* _N_,_M_,...
	The cache sizes, in blocks.

*--cache* _SIZE_,...
	The cache sizes in bytes, instead.

*--disk* _SEEK_:_RATE_,...
	Put a disk behind each container, such as _8ms:180M_, and count the waiting
	for its reads. The last one stands for any further containers. A read takes
	the seek, unless it starts where the last command ended, plus its bytes at
	the rate. Prices, read-ahead and fetch-around then work as in a
	writethrough server. Unless *--latency* is given, the disks also set what a
	miss costs the policy.

*--fetch-around* _SIZE_
	With *--disk*: as in *ancrd*(8) (_auto_).

*--behind* _SIZE_
	Put an LRU page cache of this size in front. It passes on every write, and
	the span of each read's misses. Only what it passes on is counted.

*--tier* _SIZE_
	With *--disk*: put an SSD tier of this size between the cache and the disks.
	The waiting includes its reads, at 90 µs and 520 MiB/s. Its hits, in blocks,
	and the bytes written to it are counted too.

*--whole*
	Cache each request as one object, named by its container, offset and
	length, rather than as blocks. This is how *qi-lru*, *size*, *adaptsize*,
	*glru* and *seglru* were published; *lru* and *q-lru* also have this form,
	and the default is all of them.

*--by-container*
	Also give the figures of each container.

*--plot* _FILE_
	Also draw the miss ratio and the miss cost per access, or with *--disk* the
	waiting, against the cache size, as SVG. Every command's *--plot* replaces an earlier plot, and refuses
	any other file or a disk before the work begins.

The JSON is an array with an object for each policy and size: *policy*,
*blocks*, and, counted after the warm-up, *accesses*, *misses*, *miss_ratio* and
*miss_cost*. *--by-container* adds *containers*, each with its *container*
number and those four counts. *--whole* adds *requests*, *object_miss_ratio* and
*disk_time_s*. *--disk* adds *device_reads* and *wait_ms*, to the containers too.

## advise

Say what other cache sizes, modes and placements would give, as *ancrctl advise*
does for a server in writethrough mode. Plain numbers in *--latency* are
microseconds. It takes the options under *INPUT*, and these:

*--cache* _SIZE_, *--blocks* _N_
	The present cache. The default is a tenth to a fifth of what the requests
	touch, which takes a second pass; with a pipe, give the size.

*--policy* _NAME_
	The present policy (*ancr*).

*--disk* _SEEK_:_RATE_,..., *--fetch-around* _SIZE_
	As for *run*, in place of *--latency*. The waiting then includes the effect
	of read-ahead and fetch-around.

*--plot* _FILE_
	Also draw the miss ratio and the mean wait against the cache size, as SVG.

## model

Predict the hit ratio of a cache, or of a tree of caches, with Che's
approximation.

*--traffic* *zipf*|*onoff*
	Independent requests (the default), or objects that are asked for only
	during their own ON periods. *--alpha* (here 0.8), *--on*, *--off*,
	*--mean-volume* and *--pareto* shape them, as under *INPUT*.

*--objects* _M_
	The objects in the catalogue.

*--chunks* _K_
	The chunks in each object (1).

*--object-size* _SIZE_
	Give the objects log-normal sizes with this median (for *qi-lru* and
	*knapsack*, 32k).

*--size-spread* _S_
	The standard deviation of the logarithm of those sizes (2).

*--policy* _P_
	*lru* (the default), *q-lru*, *random*, *2-lru*, *qi-lru*, *glru*, or
	*knapsack*, the fixed contents that leave the least disk time.

*--size* _C_
	The cache, in objects or chunks; if objects have sizes, also like _4G_.

*--q* _Q_
	The probability of storing a miss; for *qi-lru* the lowest such probability
	(0.1).

*--d* _D_, *--growth* _G_
	For *glru*: an object's p-th request adds _D_ times p^_G_ chunks (1 and 0).

*--levels* _L_
	A tree of caches with this many levels, whose leaves have size _C_ (1).

*--fanout* _F_
	The children of each cache above the leaves (2).

*--size-factor* _X_
	A parent's size divided by a child's (1).

*--copy* *everywhere*|*probabilistically*
	Where in the tree a missed object is stored (*everywhere*).

*--simulate*
	Also run the real policy on generated requests.

*--requests* _N_
	How many of those to count after the warm-up (1 to 10 million).

The JSON has *hit_ratio*, which for chunked objects is the share of chunks
served from the cache, and *eviction_time*, which is null if nothing is ever
evicted.

## paper ancr

Print Tables 1 to 4 of the ANCR paper, with its values beside ours. A star marks
a miss ratio that differs by more than 0.015, or a cost by more than 10%. It
takes a minute or two of processor time.

*--table* _N_
	Only this table.

*--quick*
	Only the smallest cache.

The JSON is an array with an object for each cell: *table*, *measure*, *policy*,
*blocks*, *ours*, *paper* and *agrees*. The last two are null for *ancr*.

## paper qi-lru

Repeat the qi-LRU paper's savings of disk time, on generated traffic.

*--quick*
	Simulate a tenth of the requests, for rougher figures.

*--plot* _FILE_
	Also draw the figures, as SVG.

## paper glru

Repeat the gLRU paper's approximation and its video-on-demand study. The options
are those of *paper qi-lru*.

## paper on-off

Repeat the ON-OFF paper's single caches and trees, modelled and simulated. The
options are those of *paper qi-lru*.

# INPUT

*--trace* _FILE_
	A file in one of the *TRACE FORMATS*, plain or compressed with zstd or
	gzip, or a tar archive that holds one such file. A dash is standard input.

*--format* _NAME_
	Its format. The default is to recognise it from the content.

*--reads-only*
	Leave the writes out, also from the count of *--warmup*.

*--latency* _L0_,_L1_,...
	The cost of a miss in each container, from container 0 on (1). Either all
	are plain numbers, or all are times such as _8ms_, which count as
	microseconds.

*--warmup* _REQUESTS_
	Play this many requests before counting. The default is 0 for a trace, and
	180 for each block of cache for a workload.

*--block-size* _SIZE_
	The cache block: a power of two from 4K (the default) to 1M.

*--workload* _NAME_
	One of the *WORKLOADS*, instead of a trace. The remaining options shape it.

*--requests* _N_
	How many requests to count after the warm-up (20 for each block of cache).

*--objects* _M_
	How many objects it draws from.

*--containers* _N_
	How many containers share them, in equal ranges (one for each latency).

*--alpha* _A_
	The exponent of the Zipf law: object i's popularity is proportional to
	i^-_A_ (0.9).

*--on* _T_, *--off* _T_
	The mean lengths of the ON and OFF periods, in any one unit (7 and 63).

*--mean-volume* _V_
	The mean number of requests for an object in one ON period (10).

*--pareto* _B_
	The exponent of the Pareto law of those volumes, above 1 (2.5).

# TRACE FORMATS

*csv*
	What *ancrctl trace* writes: the header _op,container,offset,length_, then
	rows such as _R,0,8192,4096_. The op is R or W, the container a number from
	0, and the rest bytes. Other columns, such as _time_, are not used.

*blkparse*
	The default output of *blkparse*(1). Reads and writes count when queued
	(Q), or in a trace without those events when issued (D) or completed (C).
	Devices become containers in the order of their first requests.

*fio*
	The log of *fio --write_iolog*, version 2 or 3. Files become containers in
	the order in which the log names them.

*msr*
	MSR Cambridge:
	_Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime_. The disk
	number is the container, unless another host's disk has taken it; then the
	next free number is used.

*spc*
	SPC and UMass: _ASU,LBA,Size,Opcode,Timestamp_. The ASU is the container,
	and the LBA counts sectors of 512 bytes.

*alibaba*
	Alibaba's block traces: _device_id,opcode,offset,length,timestamp_, in
	bytes. The device is the container.

*tencent*
	Tencent CBS: _Timestamp,Offset,Size,IOType,VolumeID_, in sectors, with 0 for
	a read and 1 for a write. Volumes become containers in the order of their
	first requests. Past 4096 they share containers, but no blocks.

*fiu*
	FIU's IODedup and SRCMap: _time pid process sector sectors R|W major minor
	md5_. Devices become containers in the order of their first requests.

*disksim*
	DiskSim and MQSim: _time device sector sectors flags_. The flags are
	hexadecimal, and odd for a read. The device is the container.

*lis*
	The ARC paper's traces: _sector sectors ignored number_. All are reads from
	container 0.

*blocks*
	On each line the number of a 4 KiB block, which is read from container 0.

Line endings, byte-order marks, UTF-16, blank lines, a title above the trace and
comments that begin with # make no difference. All but *blkparse*, *fio* and
*blocks* also accept any letter case, quotes, any usual separator (comma,
semicolon, tab, bar or blanks) and, below a known header, any order of columns.
Rows that fit both *tencent* and *disksim* need *--format*.

In an archive, hidden files, READMEs, licences and Markdown files are ignored.
Other members that are no traces get a warning, and a second trace is an error.

A line may have 4096 bytes and a title 100 lines. A request may be 1 GiB long,
must end within 2^63 bytes, and lies in one of 4096 containers.

# WORKLOADS

A request reads one object. Unless stated, there are 100000 objects of one block.

*tpcc*
	The items of TPC-C's New-Order transactions.

*zipf*
	Popularity by a Zipf law.

*onoff*
	140000 objects, each asked for only during its own ON periods.

*cdn*
	*zipf* on 20000 objects of 100 bytes to 10 MiB.

*video*
	*zipf* on 1000 files of about 1 MiB.

*scan*
	*zipf*, with every other request going to an endless scan in the last
	container.

*shift*
	*zipf*, with different popular objects after every 4 requests per object.

*loop*
	Every object in turn, again and again.

*uniform*
	Every object equally likely.

# POLICIES

*ancr*
	Keeps the blocks that save the most waiting, and tunes itself.

*ancr-paper*
	ANCR as it was published.

*lru*
	Evicts the least recently used block.

*slru*
	*lru*, with half the cache kept for blocks that were hit.

*arc*
	Balances blocks seen once against blocks seen again.

*s3-fifo*
	A small FIFO queue filters what enters a large one.

*greedy-dual*
	*lru*, in which a block lasts longer the more a miss costs.

*lfu*
	Evicts the block with the fewest accesses.

*lfu-clock*
	*lfu* in which old accesses fade.

*lrv*
	Evicts by cost times the chance of another access.

*lnc-r-w3*
	Evicts by cost times the rate of the last ten accesses.

*lec*
	Evicts by cost times accesses, over the time since the last.

*random*
	Evicts a random block.

*q-lru*
	*lru* that admits one miss in ten.

*2-lru*
	*lru* that admits a block on its second recent access.

*qi-lru*
	*lru* that favours the requests which the device serves slowest.

*size*
	*lru* that admits a request of 256 KiB or more on its fifth miss.

*adaptsize*
	*lru* that admits large requests less often, and tunes how much less.

*glru*
	*lru* in which a request adds one block to each region it touches.

*seglru*
	Keeps half the cache for the first blocks of each region.

*belady*
	Knows the future, and so has the fewest misses possible.
	It runs only here, and keeps the whole trace in memory, up to 2^28 accesses.

# EXIT STATUS

0 if done, and 1 if memory ran out or reading or writing failed. 2 for wrong
usage, and for a trace that is absent, empty, malformed, truncated or past a
limit; the message then names the line and the cause.

# EXAMPLES

Record ten minutes of a server's load, and compare policies and sizes on it:

```
ancrctl trace --output load.csv.zst --duration 10min
ancr-sim run --trace load.csv.zst --policy ancr,lru,arc,belady \\
    --cache 1G,4G,16G --latency 8ms,200us --plot load.svg
```

See what a cache would do for a disk that has none:

```
blktrace -d /dev/sdb -w 600 -o - | blkparse -i - > sdb.txt
ancr-sim run --trace sdb.txt --cache 256M,1G,4G
```

Check a model against the real policy:

```
ancr-sim model --objects 100000 --policy 2-lru --size 5000 --simulate
```

# SEE ALSO

*ancrd*(8), *ancrctl*(8), *blkparse*(1), *fio*(1)

_simulator.md_, _policies.md_, _models.md_ and _advisor.md_, among the package's
documents.
